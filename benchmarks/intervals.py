"""Coverage of the default 95% intervals. Prints the table of docs/intervals.md."""

import argparse

import jaxiv
from jaxiv.studies.paper import ONE_SAMPLE, TWO_SAMPLE


def settings():
    for s in ONE_SAMPLE:
        yield (
            f"OTSG, ({s['d_x']}, {s['d_z']}), rho {s['rho']:g}, sigma {s['sigma']:g}",
            jaxiv.LinearIV(**s),
            jaxiv.OTSG(),
        )
    for s in TWO_SAMPLE:
        yield (
            f"TOSG, ({s['d_x']}, {s['d_z']}), c {s['c']:g}, {s['phi']}",
            jaxiv.ConfoundedIV(**s),
            jaxiv.TOSG(),
        )
    for strength in (0.1, 0.02):
        weak = jaxiv.LinearIV(1, 8, rho=4.0, sigma=1.0, strength=strength)
        yield f"OTSG, (1, 8), rho 4, sigma 1, **strength {strength:g}**", weak, jaxiv.OTSG()


def cell(shares):
    spread = f" ({shares.min():.1%} to {shares.max():.1%})" if shares.size > 1 else ""
    return f"{shares.mean():.1%}{spread}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--steps", type=int, default=100_000)
    args = parser.parse_args()
    jaxiv.configure_cpu()
    print("| setting | random scaling | sandwich | error / 2SLS variance |\n| --- | --- | --- | --- |")
    for name, problem, inner in settings():
        both = [jaxiv.Averaged(inner), jaxiv.Averaged(inner, intervals="sandwich")]
        last = jaxiv.simulate(problem, both, args.steps, args.trials, checkpoints=1).isel(step=-1)
        ratio = float(last["mse"][0] / last["efficiency_bound"][0])
        shown = f"{ratio:.2f}" if ratio else "no linear first stage"
        print(
            f"| {name} | {' | '.join(cell(shares) for shares in last['coverage'].values)} | {shown} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
