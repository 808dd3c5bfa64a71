"""Why a compressed frame cannot be rebuilt, in the words that `status` shows."""

DAMAGED = "damaged or truncated JPEG data"
UNSUPPORTED = "JPEG data that is not one lossless grey scan"
CONTRADICTORY = "JPEG data that contradicts the image's attributes"
IRREGULAR = "JPEG data that does not follow from its pixels"


class CodestreamError(ValueError):
    """A frame that cannot be rebuilt. The message is one of the reasons above."""


def expect(condition: object, reason: str = DAMAGED) -> None:
    if not condition:
        raise CodestreamError(reason)
