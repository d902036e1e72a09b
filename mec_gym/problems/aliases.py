"""Methods that have two names, because the older one is kept for compatibility."""


def override_both(cls: type, name: str, alias: str) -> None:
    """If the class overrides a method under one of its two names, override it under the other too.

    Call it from `__init_subclass__`, so that the override is used whichever name is called.
    """
    for defined, other in ((name, alias), (alias, name)):
        if defined in vars(cls) and other not in vars(cls):
            setattr(cls, other, vars(cls)[defined])
