"""Not built yet."""


def supg_parameter(*arguments: object, **options: object) -> None:
    """Not built yet."""
    raise NotImplementedError
