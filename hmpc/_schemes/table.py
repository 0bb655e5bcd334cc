"""The table of schemes."""

from collections.abc import Callable

from hmpc._agents.scheme import Scheme
from hmpc._base.errors import InputError
from hmpc._base.settings import scheme_name
from hmpc._decomposition.share import Share
from hmpc._schemes.admm import AdmmSpec
from hmpc._schemes.decentralized import DecentralizedSpec
from hmpc._schemes.forward import ForwardSpec
from hmpc._schemes.impedance import ImpedanceSpec
from hmpc._schemes.paper import PaperSpec
from hmpc._schemes.spec import SchemeOptions, SchemeSpec


class _Centralized(SchemeSpec):
    """No scheme at all: centralized MPC."""

    centralized = supports_overlap = True


class _Custom(SchemeSpec):
    """A user's scheme, from what makes an instance out of a share."""

    exact_alone = False

    def __init__(self, factory: Callable[[Share], Scheme]) -> None:
        self._factory = factory

    def make(self, share: Share, options: SchemeOptions | None = None) -> Scheme:
        name = scheme_name(self._factory)
        if missing := getattr(self._factory, "__abstractmethods__", None):
            raise InputError(f"scheme = {name} has no method {min(missing)}. Give it one.")
        if not isinstance(scheme := self._factory(share), Scheme):
            raise InputError(f"scheme = {name} made a {type(scheme).__name__}. Give a subclass of hmpc.Scheme.")
        scheme.share = share
        vars(scheme)["_with_share"] = self.make  # nothing is known of what it keeps, so it is made anew
        return scheme


DEFAULT = ImpedanceSpec()  # it converges on every convex problem
SMOOTHER = PaperSpec(alternative="impedance")  # it fixes its copies, so that its sweeps smooth the error
SCHEMES: dict[str, SchemeSpec] = {
    "auto": DEFAULT,  # unless another is best for the problem
    "impedance": DEFAULT,
    "forward": ForwardSpec(price_search=DEFAULT),
    "paper": SMOOTHER,
    "admm": AdmmSpec(),
    "decentralized": DecentralizedSpec(),
    "central": _Centralized(),
}


def scheme_spec(scheme: str | Callable[[Share], Scheme]) -> SchemeSpec:
    """The specification for a value of the setting `scheme`."""
    return _Custom(scheme) if callable(scheme) else SCHEMES[scheme]


def for_agents(spec: SchemeSpec, agents: int) -> SchemeSpec:
    """The scheme for so many agents. One alone has no coupling variables, and so needs no penalty on them."""
    return SMOOTHER if agents == 1 and spec.exact_alone else spec


def names_of(declares: Callable[[SchemeSpec], bool]) -> str:
    """The schemes with some property, for a message."""
    return " or ".join(f'"{name}"' for name, spec in SCHEMES.items() if declares(spec) and not spec.centralized)
