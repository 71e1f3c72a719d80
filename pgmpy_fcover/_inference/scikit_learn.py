"""What scikit-learn asks of an estimator, without depending on it."""

import functools
import importlib
import inspect
import reprlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import networkx as nx

from .._adapter.array_model import ArrayModel
from . import options

Method = TypeVar("Method", bound=Callable[..., Any])
Estimator = TypeVar("Estimator", bound="EstimatorParameters")


def without_target(method: Method) -> Method:
    """With ``structure``, take scikit-learn's ``(X, y, sample_weight)``, and pass on the data and the weights."""

    @functools.wraps(method)
    def either_form(self: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if self.structure is None:
            return method(self, *arguments, **keywords)
        named = {"data" if name == "X" else name: value for name, value in keywords.items() if name != "y"}
        if "model" in named or (arguments and isinstance(arguments[0], nx.Graph | ArrayModel)):
            raise TypeError("This estimator has its model in structure=, so pass the data alone.")
        if len(arguments) > 3:
            raise TypeError(f"{method.__name__} takes the data, an ignored y and sample_weight, and no more.")
        placed = {name: value for name, value in zip(("data", "", "sample_weight"), arguments, strict=False) if name}
        return method(self, **placed, **named)

    return cast(Method, either_form)


class EstimatorParameters:
    """The constructor's arguments, which are kept as attributes of the same names."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments, as pgmpy's and scikit-learn's estimators do.

        Parameters
        ----------
        deep : bool
            It has no effect, since no argument is an estimator.

        Examples
        --------
        >>> from pgmpy_fcover import MarkovNetworkMLE
        >>> MarkovNetworkMLE(l2=3).get_params()["l2"]
        3
        """
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self: Estimator, **params: Any) -> Estimator:
        """Change the constructor's arguments for the next fit, and return the estimator.

        Parameters
        ----------
        params : dict
            The new values, as keywords.

        Examples
        --------
        >>> from pgmpy_fcover import MarkovNetworkMLE
        >>> MarkovNetworkMLE().set_params(l2=3)
        MarkovNetworkMLE(l2=3)
        """
        for name in params:
            options.one_of("parameter", name, self.get_params())
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        shown = {name: reprlib.repr(value) for name, value in self.get_params().items()}
        changed = (f"{name}={text}" for name, text in shown.items() if text != repr(defaults[name].default))
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_tags__(self) -> Any:
        # Only scikit-learn calls this, so the package does not depend on it.
        tags: Any = importlib.import_module("sklearn.utils")
        inputs = tags.InputTags(categorical=True, string=True, allow_nan=True)
        return tags.Tags("density_estimator", tags.TargetTags(required=False), input_tags=inputs)
