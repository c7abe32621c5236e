"""Setting loads and reading back their power, many times a point. This runs in the engine's process.

It calls the C library directly, because the checked wrappers would cost more than the power flow itself.
"""

from typing import Any

import numpy as np


class LoadAccess:
    """A load is known by its number in the engine, from 1."""

    def __init__(self, engine: Any) -> None:
        api = engine._api_util
        self._library, self._context = api.lib_unpatched, api.ctx
        self._result, self._count = api.ffi.new("double**"), api.ffi.new("int32_t[4]")

    def set(self, numbers: np.ndarray, drawn_kva: np.ndarray) -> None:
        library, context = self._library, self._context
        choose, set_kw, set_kvar = library.ctx_Loads_Set_idx, library.ctx_Loads_Set_kW, library.ctx_Loads_Set_kvar
        for number, kw, kvar in zip(numbers.tolist(), drawn_kva.real.tolist(), drawn_kva.imag.tolist(), strict=True):
            choose(context, number)
            set_kw(context, kw)
            set_kvar(context, kvar)

    def drawn_kva(self, numbers: np.ndarray) -> list[complex]:
        choose, read = self._library.ctx_Loads_Set_idx, self._library.ctx_CktElement_Get_TotalPowers
        context, result, count, drawn = self._context, self._result, self._count, []
        for number in numbers.tolist():
            choose(context, number)
            read(context, result, count)
            drawn.append(complex(result[0][0], result[0][1]) if count[0] >= 2 else complex("nan"))
        return drawn
