"""Metropolis sweeps over Ising spins, with each spin's local field kept up to date."""

from typing import Any

# Kernels get arrays, or memory views of them.
Vector = Any


def metropolis(
    starts: Vector,
    neighbours: Vector,
    couplings: Vector,
    spins: Vector,
    fields: Vector,
    temperature: float,
    noise: Vector,
    offsets: Vector,
) -> int:
    """Make a sweep for each offset into the exponential ``noise``. Return how many fields were updated."""
    updates, half = 0, temperature / 2
    for offset in offsets:
        own = noise[offset:]
        for spin in range(len(spins)):
            if spins[spin] * fields[spin] < half * own[spin]:
                spins[spin] = -spins[spin]
                change = 2 * spins[spin]
                for link in range(starts[spin], starts[spin + 1]):
                    fields[neighbours[link]] += change * couplings[link]
                updates += starts[spin + 1] - starts[spin]
    return updates
