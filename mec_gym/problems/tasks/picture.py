def picture_of(config, decision):
    raise NotImplementedError
