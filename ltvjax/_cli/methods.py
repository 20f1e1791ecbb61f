"""The methods as the command line spells them."""

import re

# Each one's class, and its keywords.
METHODS: dict[str, tuple[str, dict[str, bool]]] = {
    "tsia": ("TSIA", {}),
    "bt": ("BalancedTruncation", {}),
    "descent": ("GradientDescent", {}),
    "tl-bt": ("TimeLimitedBT", {}),
    "tl-tsia": ("TimeLimitedTSIA", {}),
    "tl-descent": ("GradientDescent", {"constant": True}),
}


def method_name(text: str) -> str:
    """Our name for a method that is spelled as its class, or in any letter case."""
    letters = re.sub(r"[-_]", "", text.lower())
    for name, (kind, _) in METHODS.items():
        if letters in (name.replace("-", ""), kind.lower()):
            return name
    return text
