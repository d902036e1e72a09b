"""Pictures. Matplotlib is imported by the modules that draw, never by `import mec_gym`."""
