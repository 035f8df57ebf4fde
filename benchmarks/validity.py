"""How long a verdict takes: by rule, with its evidence, and as a refusal. No peer gives such verdicts.

    python benchmarks/validity.py

Each model is judged once, so nothing but the imports and the threshold's quadrature matrices is warm.
"""

import time

from harness import print_table

import sparsekrig as sk

TILTED = {"azimuth": 30, "ratios": [0.5, 0.2]}
BY_RULE = {
    "spherical": (sk.Spherical(), 3),
    "circular, with its repair": (sk.Circular(), 3),
    "nugget + matern × wendland": (sk.Nugget() + sk.Matern() * sk.Wendland(anisotropy=TILTED), 3),
    "spartan above its own dimension": (sk.Spartan(eta1=-0.5, dim=1), 3),
    "truncated_power, by its threshold": (sk.TruncatedPower(alpha=1.7, nu=3), 2),
    "piecewise polynomial, by a criterion": (sk.PiecewisePolynomial(coefficients=[[1, -1.5, 0, 0.5]]), 3),
}
WITH_EVIDENCE = {
    "triangular": (sk.Triangular(), 2),
    "circular": (sk.Circular(), 3),
    "kanter": (sk.Kanter(), 4),
    "spherical": (sk.Spherical(), 100),
    "askey(1.49), too faint for a grid": (sk.Askey(nu=1.49), 2),
    "generalized_wendland(0.5, 1.95)": (sk.GeneralizedWendland(kappa=0.5, nu=1.95), 2),
    "triangular under a large nugget": (sk.Nugget(sill=5) + sk.Triangular(), 2),
    "bohman + 0.02 spherical": (sk.Bohman() + sk.Spherical(sill=0.02), 2),
    "bohman + 0.5 spherical": (sk.Bohman() + sk.Spherical(sill=0.5), 2),
    "two anisotropies": (sk.Circular(anisotropy=TILTED) + sk.Exponential(), 3),
    "spartan with a finite band": (sk.Spartan(eta1=0.5, cutoff=3, dim=1), 4),
    "finite band × circular": (sk.Spartan(cutoff=30, dim=3) * sk.Circular(range=4), 3),
    "self-convolution above its dimension": (sk.SelfConvolution(model=sk.Askey(nu=2), dim=2), 3),
    "sum of 200 structures": (sum(sk.Circular(range=1 + step / 50) for step in range(200)), 3),
    "callable": (sk.CustomFunction(lambda h: 1 / (1 + h * h)), 3),
}


def nested(depth):
    model = {"type": "wave"}
    for _ in range(depth):
        model = {"type": "sum", "terms": [model]}
    return model


ABSURD = {
    "dimension 1e9": ({"type": "wave"}, 10**9),
    "matern with nu = 1e12": ({"type": "matern", "nu": 1e12}, 2),
    "10,000 levels of nesting": (nested(10_000), 2),
    "2^100 terms once multiplied out": (
        {"type": "product", "factors": [{"type": "sum", "terms": [{"type": "wave"}] * 2}] * 100},
        2,
    ),
}


def timed(name, model, dim, **options):
    start = time.perf_counter()
    try:
        verdict = sk.parse_model(model).validity(dim, **options)
        example = verdict.counter_example
        outcome = [verdict.verdict, verdict.basis, len(example.weights) if example else ""]
    except sk.InputError:
        outcome = ["refused", "", ""]
    return [name, dim, *outcome, round(1000 * (time.perf_counter() - start), 1)]


def main():
    sk.TruncatedPower(nu=2).validity(2)
    worst = []
    for cases, search in ((BY_RULE, False), (WITH_EVIDENCE, True), (ABSURD, True)):
        rows = [timed(name, *case, counter_example=search) for name, case in cases.items()]
        print_table(
            ["model", "dim", "verdict", "basis", "points", "ms"],
            [[*row[:-1], f"{row[-1]:,}"] for row in rows],
        )
        worst.append(max(row[-1] for row in rows))
    print("\nSlowest: by rule {} ms, with evidence {} ms, refusal {} ms.".format(*worst))
    if worst[0] > 100 or worst[1] > 5000 or worst[2] > 100:
        raise SystemExit("A verdict took longer than it should: 100 ms by rule, 5 s with evidence.")


if __name__ == "__main__":
    main()
