"""How the rate is spread over the users."""

import numpy as np

NOTHING = 1e-3  # bit/s/Hz


def statistics(rates: np.ndarray) -> dict[str, float]:
    """Of the users that have a channel, pooled over all problems."""
    least, fifth, median = np.percentile(rates if rates.size else 0, [0, 5, 50]).tolist()
    return {
        "least_user_rate": least,
        "fifth_percentile_user_rate": fifth,
        "median_user_rate": median,
        "percent_of_users_with_nothing": 100 * int((rates < NOTHING).sum()) / max(rates.size, 1),
    }


def describe(rates: np.ndarray, all_users: int) -> str:
    least, fifth, median, _ = statistics(rates).values()
    absent = f"; {all_users - rates.size} more have no channel" * (all_users > rates.size)
    return (
        f"User rates: least {least:.4f}, 5th percentile {fifth:.4f}, median {median:.4f} bit/s/Hz\n"
        f"Users who get nothing (under {NOTHING} bit/s/Hz): {(rates < NOTHING).sum()} of "
        f"{rates.size}{absent}"
    )
