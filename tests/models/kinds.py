"""Every kind of model behind one face: each is fitted to a three-way array."""

import numpy as np

import aoadmm
from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs.labels import Labelled
from tests.models.offsets import factorize_with_offsets

NAMES = ("sample", "time", "channel")
# A coupled model takes the channels before this one as one block, and the rest as another.
CUT = 4


class Plain:
    def __init__(self, name, function):
        self.name, self.function = name, function

    def data(self, x, **hiding):
        """Return the data in the form that the kind takes, and the options that go with it."""
        return x, hiding

    def key(self, mode):
        return mode

    def fit(self, x, rank=2, **options):
        own = {k: options.pop(k) for k in ("mask", "loss", "entry_weights") if k in options}
        data, own = self.data(x, **own)
        if isinstance(terms := options.get("constraints"), dict):
            options["constraints"] = {self.key(mode): term for mode, term in terms.items()}
        return self.function(data, rank, **{"random_state": 0} | own | options)

    def transform(self, model, x, **hiding):
        data, hiding = self.data(x, **hiding)
        return to_numpy(model.transform(data, **hiding))

    def factor(self, model, mode):
        return to_numpy(model.factors[self.key(mode)])

    def tensor(self, model):
        return to_numpy(model.to_tensor())

    def holding(self, channels):
        """Return the options that fix the channels' factor."""
        return {"init": (None, [None, None, channels]), "fixed_modes": [2]}

    def loss(self, model):
        return model.loss


class Parafac2(Plain):
    def tensor(self, model):
        return np.array([to_numpy(x) for x in model.to_slices()])


class Coupled(Plain):
    def data(self, x, loss="least_squares", **hiding):
        blocks = {}
        for name, part in {"channel": slice(CUT), "more": slice(CUT, None)}.items():
            own = {key: each[..., part] for key, each in hiding.items()}
            if isinstance(x, Labelled):
                labels = (*x.labels[:2], x.labels[2][part])
                values = Labelled(x.tensor[..., part], (*NAMES[:2], name), labels)
            else:
                values = x[..., part]
            blocks[name] = aoadmm.Block(values, (*NAMES[:2], name), loss, **own)
        return blocks, {}

    def key(self, mode):
        return NAMES[mode]

    def tensor(self, model):
        return np.concatenate([to_numpy(model[name].to_tensor()) for name in model], 2)

    def holding(self, channels):
        return {"init": {"channel": channels[:CUT]}, "fixed_modes": ["channel"]}

    def loss(self, model):
        return model["channel"].loss


KINDS = [
    Plain("cp", aoadmm.factorize),
    Coupled("coupled", aoadmm.factorize_coupled),
    Plain("tucker", aoadmm.factorize_tucker),
    Parafac2("parafac2", aoadmm.factorize_parafac2),
    Plain("offset cp", factorize_with_offsets),
]
