"""Seeded trees of files, and the check that two trees are equal."""

import functools
import itertools
import math
import os
import random
import subprocess
from pathlib import Path

EPOCH = 1_600_000_000


@functools.cache
def corpus() -> bytes:
    """64 MiB of text with the skewed words and recurring lines of source code."""
    rng = random.Random(1)
    syllables = [a + b for a in "bcdfglmnprstv" for b in ("a", "e", "i", "o", "u", "er", "in", "at")]
    words = ["_".join("".join(rng.choices(syllables, k=rng.randint(1, 3))) for _ in range(rng.randint(1, 2)))
             for _ in range(20_000)]
    shapes = ["\t%s = %s(%s, %s);", "\tif (%s->%s < %s) return %s;", "static int %s(struct %s *%s, long %s)",
              "\t/* %s the %s of %s for %s */", "\t\t%s.%s += %s[%s];", "#define %s(%s) (%s | %s)"]

    def skewed(items: list[str], count: int) -> list[str]:
        return rng.choices(items, cum_weights=list(itertools.accumulate(1 / n for n in range(1, len(items) + 1))), k=count)

    picks = iter(skewed(words, 4 * 300_000))
    lines = [rng.choice(shapes) % tuple(itertools.islice(picks, 4)) for _ in range(300_000)]
    return "\n".join(skewed(lines, 1_700_000)).encode()[: 64 << 20]


def sources(top: Path, count: int, median: int) -> list[Path]:
    """Text files with log-normal sizes, 20 to a directory, 20 directories to a parent."""
    rng, text, paths, offset = random.Random(count), corpus(), [], 0
    for number in range(count):
        folder = top / f"d{number // 8000}" / f"d{number // 400 % 20}" / f"d{number // 20 % 20}"
        if number % 20 == 0:
            folder.mkdir(parents=True)
        size = min(int(rng.lognormvariate(math.log(median), 1.0)), 1 << 20)
        offset = offset if offset + size <= len(text) else rng.randrange(4096)
        path = folder / f"file_{number}.c"
        path.write_bytes(text[offset:offset + size])
        os.utime(path, (EPOCH, EPOCH + rng.randrange(10**7)))
        offset += size
        paths.append(path)
    return paths


def noise(path: Path, size: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    rng = random.Random(size)
    with path.open("wb") as file:
        for _ in range(size >> 20):
            file.write(rng.randbytes(1 << 20))
    os.utime(path, (EPOCH, EPOCH))


def insert(old: Path, new: Path, count: int) -> None:
    """Writes `old` with `count` insertions of 100 bytes."""
    rng, data = random.Random(count), old.read_bytes()
    cuts = [0, *sorted(rng.randrange(len(data)) for _ in range(count)), len(data)]
    new.parent.mkdir(parents=True, exist_ok=True)
    new.write_bytes(rng.randbytes(100).join(data[a:b] for a, b in itertools.pairwise(cuts)))


def edit(paths: list[Path], count: int, rng: random.Random) -> None:
    for path in rng.sample(paths, count):
        with path.open("ab") as file:
            file.write(b"/* edited %d */\n" % rng.randrange(10**9))


def assert_equal(left: Path, right: Path, facts: str = "%m %Ts") -> None:
    """Compares contents, and the facts that `find -printf` gives for each file."""
    def listing(top: Path) -> list[bytes]:
        return sorted(subprocess.check_output(["find", top, "-type", "f", "-printf", f"%P {facts}\\n"]).splitlines())

    if subprocess.run(["diff", "-rq", left, right]).returncode != 0 or listing(left) != listing(right):
        raise SystemExit(f"{right} differs from {left}")
