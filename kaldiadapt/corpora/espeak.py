"""Speech synthesis with the espeak-ng library."""

import ctypes
import functools

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.errors import KaldiAdaptError

_SYNCHRONOUS, _PHONEME_INPUT, _BY_CHARACTER = 2, 0x100, 1
_RATE, _PITCH = 1, 3
_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p)


class Synthesiser:
    def __init__(self) -> None:
        try:
            import espeakng_loader
        except ImportError:
            raise KaldiAdaptError("Synthesis needs espeak-ng. Run: pip install espeakng-loader") from None
        self._library = ctypes.CDLL(espeakng_loader.get_library_path())
        self.rate = self._library.espeak_Initialize(_SYNCHRONOUS, 0, espeakng_loader.get_data_path().encode(), 0)
        self._parts: list[Array] = []
        self._callback = _Callback(self._receive)
        self._library.espeak_SetSynthCallback(self._callback)

    def _receive(self, samples: "ctypes._Pointer[ctypes.c_short]", count: int, _: int) -> int:
        if count > 0:
            self._parts.append(np.ctypeslib.as_array(samples, (count,)).astype(np.float32))
        return 0

    def speak(self, phonemes: str, voice: str, words_per_minute: int, pitch: int) -> Array:
        """`phonemes` is in espeak's own notation, and `pitch` runs from 0 to 100."""
        library, text, self._parts = self._library, f"[[{phonemes}]]".encode(), []
        if library.espeak_SetVoiceByName(f"en-us+{voice}".encode()):
            raise KaldiAdaptError(f"espeak-ng has no voice '{voice}'. Install espeakng-loader again.")
        library.espeak_SetParameter(_RATE, words_per_minute, 0)
        library.espeak_SetParameter(_PITCH, pitch, 0)
        library.espeak_Synth(text, ctypes.c_size_t(len(text) + 1), 0, _BY_CHARACTER, 0, _PHONEME_INPUT, None, None)
        return np.concatenate(self._parts)


@functools.cache
def synthesiser() -> Synthesiser:
    """The library has one global state."""
    return Synthesiser()
