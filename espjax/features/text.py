"""Samples written out as decimal numbers and tokenised, for a language model to read."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from einops import rearrange
from jaxtyping import Array, Float, Int

from espjax.errors import InputError, import_extra
from espjax.features.front_end import FrontEnd
from espjax.files import atomic
from espjax.files.hub import find_file

# RoBERTa's ids of "<s>" and "<pad>", on which Longformer relies.
START_ID, PADDING_ID = 0, 1
TOKENIZER_FILE = "tokenizer.json"
REMEDY = f"Give a folder with RoBERTa's {TOKENIZER_FILE} as --config.front_end.tokenizer=FOLDER."


@dataclasses.dataclass(frozen=True)
class Text(FrontEnd):
    """One text for each channel and whole second: its microvolts in full, between spaces.

    Attributes:
        tokenizer: A folder with a tokenizer.json, or a name on Hugging Face.
        tokens: What each text is padded or cut to.
    """

    tokenizer: str = "FacebookAI/roberta-base"
    tokens: int = 2500

    stored_dtype: ClassVar[type[np.generic]] = np.uint16
    on_host: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.samples < round(self.rate):
            raise InputError("data.window: a text holds one second. Use windows of 1s or more.")
        if self.tokens < 3:
            raise InputError(f"front_end.tokens is {self.tokens}. A text needs at least 3.")

    def __call__(  # type: ignore[override]
        self, microvolts: Float[Array, "batch channel sample"]
    ) -> Int[np.ndarray, "batch channel second token"]:
        seconds, per_second = self.feature_shape()[0], round(self.rate)
        whole = np.asarray(microvolts, np.float32)[..., : seconds * per_second]
        windows = rearrange(whole, "b c (s n) -> b (c s) n", n=per_second)
        ids = np.empty((*windows.shape[:2], self.tokens), self.stored_dtype)
        for number, rows in enumerate(windows):
            # Every value takes a token, so those beyond `tokens` would be cut anyway.
            texts = [" ".join(map(repr, row)) for row in rows[:, : self.tokens].tolist()]
            ids[number] = [text.ids for text in self._tokenizer.encode_batch_fast(texts)]
        return ids.reshape(*whole.shape[:2], seconds, self.tokens)

    def feature_shape(self) -> tuple[int, ...]:
        return (self.samples // round(self.rate), self.tokens)

    def save(self, folder: Path) -> None:
        """Copies the tokenizer, so that a run can predict without its source."""
        atomic.write_text(folder / TOKENIZER_FILE, self._tokenizer.to_str())

    @functools.cached_property
    def _tokenizer(self) -> Any:
        tokenizers = import_extra("tokenizers", "pretrained")
        path = find_file(self.tokenizer, [TOKENIZER_FILE], REMEDY)
        try:
            tokenizer = tokenizers.Tokenizer.from_file(str(path))
        except Exception as error:  # The library raises no narrower kind.
            raise InputError(f"{path}: not a tokenizer: {error}. {REMEDY}") from error
        tokenizer.enable_truncation(self.tokens)
        tokenizer.enable_padding(pad_id=PADDING_ID, pad_token="<pad>", length=self.tokens)
        if (
            tokenizer.token_to_id("<pad>") != PADDING_ID
            or tokenizer.encode("0").ids[0] != START_ID
            or tokenizer.get_vocab_size() > 2**16
        ):
            raise InputError(
                f"{path}: a text must start with token {START_ID}, <pad> must be token "
                f"{PADDING_ID}, and there can be at most 65,536 tokens. {REMEDY}"
            )
        return tokenizer
