"""What two key services say to each other. The leader asks and the follower answers.

Of the raw key they carry only parities, each of which is counted as disclosed.
"""

from typing import Annotated, Protocol, TypeVar

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt

from ebitflow.keyrate.forecast import MAX_BLOCK_PAIRS, ErrorRates
from ebitflow.keys.config import Settings

REVISION = 2
"""A follower of revision 1 holds keys to a looser bound, and so gets shorter ones."""

Inventory = dict[str, PositiveInt]
"""By block, oldest first: how many bytes at the end of its key are unused."""


class Message(BaseModel):
    model_config = ConfigDict(
        frozen=True, ser_json_bytes="base64", val_json_bytes="base64", hide_input_in_errors=True
    )


class Done(Message):
    pass


class Collect(Message):
    """Read this request's pairs as a new block, and forget any other."""

    block: str
    request: str
    bias: float | None = None
    """The chance of Z at both ends. A leader of the second release does not say."""
    pairs: Annotated[int, Field(gt=0, le=MAX_BLOCK_PAIRS)] | None = None
    """The block's size. It counts only if the settings name none."""


class Check(Message):
    """Refused if the follower has lost the block."""

    block: str


class Sift(Message):
    block: str
    ids_digest: bytes
    in_z: bytes
    shuffle_seed: bytes


class Sifted(Message):
    in_z: bytes
    test_outcomes: bytes
    """Of the pairs that both ends measured in X."""


class AskParities(Message):
    block: str
    pass_number: int
    cuts: bytes
    """Little-endian numbers of 32 bits."""


class Parities(Message):
    parities: bytes


class Finish(Message):
    """Refused unless the hashes are equal and the bound allows `key_bytes`."""

    block: str
    test_errors: NonNegativeInt
    check_seed: bytes
    check_hash: bytes
    key_bytes: PositiveInt
    key_seed: bytes


class BlockReport(Message):
    """What became of a block. A figure is None if the block did not get so far."""

    block: str
    pairs: int = 0
    seconds: float = 0.0
    processing_s: float | None = None
    """The part of `seconds` that came after the last pair."""
    x_error_rate: float | None = None
    z_error_rate: float | None = None
    raw_bits: int | None = None
    test_bits: int | None = None
    disclosed_bits: int | None = None
    key_bits: int = 0
    discarded: str = ""
    """Why, if it gave no key."""

    @property
    def error_rates(self) -> ErrorRates | None:
        """Those in X stand in for Z, if reconciliation was given up."""
        if (in_x := self.x_error_rate) is None:
            return None
        return ErrorRates(in_x, in_x if self.z_error_rate is None else self.z_error_rate)


class Order(Message):
    """Cut keys from the stock for two SAEs. It is the one thing that a follower asks for."""

    master: str
    master_node: str
    slave: str
    slave_node: str
    number: PositiveInt
    key_bytes: PositiveInt


class KeyIds(Message):
    ids: list[str]


class Sync(Message):
    """Keep only the key that the leader has too, and then fill `order` if that is enough."""

    settings: Settings
    inventory: Inventory
    order: Order | None
    state: str
    last_block: BlockReport | None
    warning: str = ""
    """Why the sender's half of a block may not be secret."""


class Synced(Message):
    inventory: Inventory
    """As it was just before the order."""
    warning: str = ""
    revision: int = 1


QUESTIONS = {
    kind.__name__: kind for kind in (Collect, Check, Sift, AskParities, Finish, Order, Sync)
}

Reply = TypeVar("Reply", bound=Message)


class Peer(Protocol):
    async def ask(self, question: Message, reply: type[Reply]) -> Reply:
        """Raises ServiceError: UNAVAILABLE if no answer came, and ABORTED for a refusal."""
