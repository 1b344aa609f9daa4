"""What this machine offers."""


def machine_cores() -> int:
    """The cores that this process may use, within its affinity and a container's quota."""
    from joblib import cpu_count

    return int(cpu_count())
