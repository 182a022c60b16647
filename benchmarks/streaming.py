"""Prints a live stream's delay per window and its memory over 24 hours, on one core.

    python -m benchmarks.streaming [--config=mvit] [--hours=24] [--rate=500]

Ten minutes of noise on 19 electrodes are replayed over and over in chunks of 0.1 s, without
waiting. The weights are random, which costs the same as trained ones. A window's delay runs from
handing over the chunk that completes it to having its result. It is counted in processor time,
so that other work on that core adds nothing to it.
"""

import argparse
import dataclasses
import os
import time
from pathlib import Path

ELECTRODES = "FP1 FP2 F7 F3 FZ F4 F8 T3 C3 CZ C4 T4 T5 P3 PZ P4 T6 O1 O2"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--config", default="mvit")
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--rate", type=int, default=500, help="of the source, in Hz")
    args = parser.parse_args()
    # Before the libraries count the cores.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    os.environ["JAX_PLATFORMS"] = "cpu"

    import numpy as np

    import espjax
    from espjax.core.input_profile import EegProfile
    from espjax.core.layout import Layout
    from espjax.core.measures import measure
    from espjax.core.timing import parse_duration
    from espjax.eeg.montage import MONTAGES
    from tests.fixtures.untrained import noise, noise_windows, untrained_predictor

    data = espjax.get_config(args.config).data
    rate = data.resample_to or 256.0
    samples = round(parse_duration(data.window) * rate)
    layout = Layout(MONTAGES[data.channels or "bipolar18"], rate, samples, full_band=True)
    predictor = untrained_predictor(args.config, layout)
    found = measure(layout.piece(noise_windows(layout, 32)), layout)
    reads = predictor.network.front_end.band_read()
    profile = EegProfile.of(found, np.full(32, rate), layout, reads, None)
    predictor.card = dataclasses.replace(predictor.card, profile=profile)
    stream = predictor.stream(ELECTRODES.split(), args.rate)
    chunks = np.array_split(noise(len(ELECTRODES.split()), 600 * args.rate), 6000, axis=1)

    print(f"{args.config}: {layout}, from {args.rate} Hz\n")
    print(
        "| Until hour | Median delay, ms | 99th percentile | Longest | Memory, MB | Core in use |"
    )
    print("|---|---|---|---|---|---|")
    count = 0
    for until in np.array([1, 6, 12, 18, 24]) / 24 * args.hours:
        delays, began, first = [], time.process_time(), stream.seconds
        while stream.seconds < 3600 * until:
            handed = time.process_time()
            if stream.push(chunks[count % len(chunks)]):
                delays.append(1000 * (time.process_time() - handed))
            count += 1
        busy = (time.process_time() - began) / (stream.seconds - first)
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        spread = " | ".join(f"{delay:.1f}" for delay in np.percentile(delays, [50, 99, 100]))
        memory = pages * os.sysconf("SC_PAGE_SIZE") / 1e6
        print(f"| {until:g} | {spread} | {memory:.0f} | {busy:.2%} |", flush=True)


if __name__ == "__main__":
    main()
