from dataclasses import dataclass


@dataclass(frozen=True)
class Caller:
    principal: str = "anonymous"
    cross_site: bool = False


OPERATOR = Caller("operator")
