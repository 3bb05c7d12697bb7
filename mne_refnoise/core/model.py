"""What every fitted method has: a repr, a plot and a file."""

from __future__ import annotations

import importlib
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar, cast

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from .model_file import not_a_model, read_model_file, write_model_file
from .outputs import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PACKAGE = importlib.import_module(__name__.partition(".")[0])


class Model(BaseEstimator):
    """Base of the transformers and of SAM."""

    # The fitted attributes: all that a model file holds beside the parameters.
    _fitted: ClassVar[tuple[str, ...]] = ()

    def _summary(self) -> str:
        """Say in a few words what the fit found."""
        raise NotImplementedError

    def _remarks(self) -> list[str]:
        """Return sentences about the fit, for the command line and the report."""
        return []

    def _table(self) -> list[dict[str, Any]]:
        """Return rows about the fit, for the report."""
        return []

    def plot(self, *, show: bool = True) -> Figure:
        """Plot what the fit found."""
        raise NotImplementedError

    def __sklearn_is_fitted__(self) -> bool:
        return all(hasattr(self, name) for name in self._fitted)

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call fit() first."
            )

    def _forget(self) -> None:
        """Drop the last fit, so that a failed one cannot leave a mixture."""
        for name in self._fitted:
            self.__dict__.pop(name, None)

    def _call(self) -> str:
        """Spell the constructor call, with the settings that are not defaults."""
        settings = [
            f"{name}={text if len(text) <= 40 and text.isprintable() else '...'}"
            for name, default in _defaults(cast(Any, type(self))).items()
            if name not in ("info", "verbose")
            and (text := repr(getattr(self, name))) != default
        ]
        return f"{type(self).__name__}({', '.join(settings)})"

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        state = self._summary() if self.__sklearn_is_fitted__() else "not fitted"
        return f"<{self._call()} | {state}>"

    def save(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Save the fitted model, for :func:`~mne_refnoise.read_model`.

        Parameters
        ----------
        fname : path-like
            Ends in ``.npz``.
        overwrite : bool
            Whether to replace an existing file.
        """
        self._check_fitted()
        content = {
            "package_version": _PACKAGE.__version__,
            "class": type(self).__name__,
            "params": self.get_params(deep=False),
            "fitted": {name: getattr(self, name) for name in self._fitted},
        }
        write_model_file(fname, content, overwrite)


@cache
def _defaults(cls: Any) -> dict[str, str]:
    return {name: repr(value) for name, value in cls().get_params(deep=False).items()}


def read_model(fname: PathLike) -> Any:
    """Read a saved model. Nothing in the file is executed or unpickled.

    Parameters
    ----------
    fname : path-like
        A file that a model's ``save`` wrote.

    Returns
    -------
    model : transformer | SAM
        The fitted model.
    """
    content = read_model_file(fname)
    try:
        cls = getattr(_PACKAGE, content["class"])
        if not issubclass(cls, Model):
            raise TypeError(f"{cls} is no model")
        model = cls(**content["params"])
        for name in cls._fitted:
            setattr(model, name, content["fitted"][name])
    except (AttributeError, KeyError, TypeError) as error:
        raise not_a_model(fname) from error
    return model
