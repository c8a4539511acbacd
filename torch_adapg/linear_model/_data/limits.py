"""The largest problems that the estimators take. A mistake beyond them must not fill the memory."""

LIMITS = {
    "columns": 10**8,
    "classes": 30_000,
    "alphas": 100_000,
    "coefficients (columns × outputs × alphas)": 10**10,
}


def check_size(things: str, count: int) -> None:
    if count > LIMITS[things]:
        raise ValueError(f"got {count:,} {things}, and the limit is {LIMITS[things]:,}")


def check_coefficients(columns: int, outputs: int, alphas: int = 1) -> None:
    check_size("coefficients (columns × outputs × alphas)", columns * outputs * alphas)
