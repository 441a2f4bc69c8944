"""Why an operator has no bounds, and what to do about it, by the kind of model that uses it."""

MIXED_ROWS = (
    "it mixes the rows of its batch, so it is no function of one state. "
    "Export it in evaluation mode, with a batch of one."
)
_QUANTISED = (
    "The model is quantised, and rounds its activations. Give the float model that it was made from; weights that are "
    "only stored as integers are read."
)
_RECURRENT = (
    "The model is recurrent: its output depends on a hidden state as well as on the plant's. Export one step, with "
    "the hidden state as further inputs and its next value as further outputs, and give it as --controller."
)
_SAMPLING = "The model draws random numbers. Export the deterministic policy (its mean action), or choose that output."
_TRAINING = "Export the model in evaluation mode."
_TREES = "The model holds decision trees, which are not read. Fit a network or a polynomial to it."
_LOOP = "Export the model with a fixed number of turns; a recurrent one as a single step."
_OTHER = "Export the model without it, or choose an output that does not use it."
_BY_PART_OF_NAME = {
    **dict.fromkeys(("uantize", "QLinear", "Integer", "QGemm", "NBits"), _QUANTISED),
    **dict.fromkeys(("GRU", "LSTM", "RNN"), _RECURRENT),
    **dict.fromkeys(("Random", "Bernoulli", "Multinomial"), _SAMPLING),
    **dict.fromkeys(("Dropout", "BatchNormalization"), _TRAINING),
    **dict.fromkeys(("Loop", "Scan"), _LOOP),
    "TreeEnsemble": _TREES,
}


def remedy(operator: str) -> str:
    return next((advice for part, advice in _BY_PART_OF_NAME.items() if part in operator), _OTHER)
