"""Record a rule on the network or on tasks as a GIF, as those in docs/images."""

import argparse
import io
from pathlib import Path
from typing import Any

import gymnasium as gym
from PIL import Image

from mec_gym import baselines
from mec_gym.envs.registry import config_of
from mec_gym.files.writing import refuse_existing, write_atomically

WARM_UP = 12  # slots before the recording, so that the trails are there and the first VMs run
RULES: dict[str, Any] = {"network": baselines.hysteresis, "tasks": baselines.least_added_cost}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the GIF to write")
    parser.add_argument("--env", default="MecNetwork-v0")
    parser.add_argument("--slots", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--overwrite", action="store_true")
    arguments = parser.parse_args()
    if arguments.slots < 1:
        parser.error("--slots must be at least 1")
    try:
        refuse_existing([arguments.out], arguments.overwrite)
    except OSError as error:
        parser.error(str(error))

    config, slots = config_of(arguments.env), WARM_UP + arguments.slots
    if config.objective not in RULES:
        parser.error(f"--env must be an id of one of these problems: {', '.join(RULES)}")
    length = slots + config.problem.least_episode_length(config) - 1
    env: Any = gym.make(arguments.env, render_mode="rgb_array", episode_length=length)
    env.reset(seed=arguments.seed)
    pictures = []
    for slot in range(slots):
        env.step(RULES[config.objective](env.unwrapped.frame))
        if slot >= WARM_UP:
            pictures.append(Image.fromarray(env.render()))

    # One palette for all pictures lets the GIF store only what changes between them.
    palette = pictures[0].quantize(64, Image.Quantize.FASTOCTREE)
    first, *rest = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in pictures)
    content = io.BytesIO()
    first.save(content, "GIF", save_all=True, append_images=rest, duration=200, loop=0)
    write_atomically(arguments.out, content.getvalue())


if __name__ == "__main__":
    main()
