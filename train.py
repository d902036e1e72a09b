"""`python train.py ...` is `mec-gym train ...`."""

import sys

from mec_gym.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
