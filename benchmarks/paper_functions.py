"""The paper's test functions. Each takes points of shape (n, D) in the unit cube."""

import numpy as np


def franke(x: np.ndarray) -> np.ndarray:
    """As the paper prints it: the second term squares 9y + 1, which Franke's original does not."""
    u, v = 9 * x.T
    return (
        0.75 * np.exp(-((u - 2) ** 2) / 4 - (v - 2) ** 2 / 4)
        + 0.75 * np.exp(-((u + 1) ** 2) / 49 - (v + 1) ** 2 / 10)
        + 0.5 * np.exp(-((u - 7) ** 2) / 4 - (v - 3) ** 2 / 4)
        - 0.2 * np.exp(-((u - 4) ** 2) - (v - 7) ** 2)
    )


def camel(x: np.ndarray, k: float = 0.2) -> np.ndarray:
    humps = sum(np.exp(-((x - centre) ** 2).sum(axis=1) / k**2) for centre in (1 / 3, 2 / 3))
    return humps / (2 * (k * np.sqrt(np.pi)) ** x.shape[1])


def ackley(x: np.ndarray) -> np.ndarray:
    return -20 * np.exp(-0.2 * np.sqrt((x**2).mean(axis=1))) - np.exp(np.cos(2 * np.pi * x).mean(axis=1)) + 20 + np.e


def rastrigin(x: np.ndarray) -> np.ndarray:
    return (x**2 - 10 * np.cos(2 * np.pi * x) + 10).sum(axis=1)


def weierstrass(x: np.ndarray, terms: int) -> np.ndarray:
    return sum((0.75**i * np.cos(5**i * np.pi * x[:, 0]) for i in range(terms)), np.zeros(len(x)))
