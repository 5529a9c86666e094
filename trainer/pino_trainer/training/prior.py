"""Training the prior: distil search results, then descend the paper's data-free loss."""

import numpy as np
import torch
from torch import Tensor

from pino_core.arrays import Bits, Complex
from pino_core.bundle import CODEBOOK, PRIOR_GRAPH, PRIOR_WEIGHTS, Bundle, add_to_bundle
from pino_core.channel import rayleigh_channels
from pino_core.codebook import load_codebook
from pino_core.model import Model
from pino_core.network import Network
from pino_trainer.invariants import channel_parts
from pino_trainer.pino.deep_prior import seeded_weights
from pino_trainer.pino.gumbel_sigmoid import gumbel_noise, gumbel_sigmoid
from pino_trainer.pino.physics_engine import PhysicsEngine
from pino_trainer.prior import NUM_UNITS, Prior, load_prior
from pino_trainer.training.descent import descend
from pino_trainer.training.job import Job, Stream, generator
from pino_trainer.training.labels import SearchTeacher, make_labels
from pino_trainer.training.validation import mean_gain
from pino_trainer.weights import tensor_bytes, training_device

_LOGIT = 4.0  # of a distilled bit: a probe flips it once in 55 draws
_BATCH_SIZE = 64
_NUM_PROBES = 4
_TEMPERATURE = 1.0
_LEARNING_RATE = 3e-4
_WEIGHT_DECAY = 0.01


def train(job: Job, bundle: Bundle, steps_done: int) -> Bundle:
    """Train the prior to the job's plan, from the bundle's weights if `steps_done` made them."""
    plan, device = job.plan, training_device()
    network = Network(bundle.antenna, bundle.objective)
    recipe = {"num_labels": plan.prior_labels, "codebook": bundle.hashes.get(CODEBOOK)}
    teacher = SearchTeacher(network, load_codebook(Model(network, bundle)))
    path = job.checkpoint("prior", recipe, ".npz")
    _, coders = make_labels(job, teacher, Stream.PRIOR_LABELS, plan.prior_labels, path)

    with seeded_weights(generator(job.seed, Stream.PRIOR_WEIGHTS)):
        prior = load_prior(bundle) if steps_done else Prior(network)
    distil(prior, network, coders)
    prior.gated.requires_grad_(False)  # its keys are exact, and few batches would reach any one
    prior.to(device)
    physics = PhysicsEngine(network, dtype=torch.complex64).to(device)

    def data_free_loss(rng: np.random.Generator) -> Tensor:
        channels = rayleigh_channels(rng, _BATCH_SIZE, network.num_angles)
        numerators = torch.tensor(network.numerators(channels @ network.basis.T), device=device)
        noise = gumbel_noise(rng, (_NUM_PROBES, _BATCH_SIZE, network.num_switches)).to(device)
        logits = prior(channel_parts(channels).to(device))
        gains: Tensor = physics(gumbel_sigmoid(logits, noise, _TEMPERATURE), numerators)
        return -gains.mean()

    recipe["num_steps"] = max(plan.prior_steps, steps_done)
    origin = bundle.hashes.get(PRIOR_WEIGHTS)
    descend(
        job,
        prior,
        data_free_loss,
        stream=Stream.PRIOR_STEPS,
        steps=range(steps_done, plan.prior_steps),
        learning_rate=_LEARNING_RATE,
        weight_decay=_WEIGHT_DECAY,
        checkpoint=job.checkpoint("prior", {**recipe, "origin": origin}, ".safetensors"),
    )
    settings = {
        **recipe,
        "seed": job.seed,
        "validation_channels": plan.validation_channels,
        "validation_gain": mean_gain(job, network, prior.coders),
    }
    data = tensor_bytes(prior.state_dict())
    return add_to_bundle(bundle.path, PRIOR_WEIGHTS, data, settings, outdates=[PRIOR_GRAPH])


@torch.no_grad()
def distil(prior: Prior, network: Network, labels: Bits) -> None:
    """Write the most frequent of `labels` (N, Q) into the prior's gated layer.

    A unit's value is a coder's logits and its key is that coder's response, so that its score is
    the coder's gain on the channel, up to a factor that all units share.
    """
    coders, counts = np.unique(labels, axis=0, return_counts=True)
    shuffled = np.random.default_rng(0).permutation(len(coders))  # ties must not favour low bits
    coders = coders[shuffled[np.argsort(-counts[shuffled], kind="stable")[:NUM_UNITS]]]
    rotation = prior.projection.rotation_from(network)
    keys: Complex = network.responses(coders)[:, : network.num_modes] @ rotation.conj().T
    keys /= np.sqrt(np.mean(np.abs(keys) ** 2) * keys.shape[1]) or 1.0
    gated = prior.gated
    gated.keys.zero_()
    gated.values.zero_()
    gated.keys[:, : len(coders)] = torch.from_numpy(np.stack([keys.real, keys.imag]))
    gated.values[: len(coders)] = torch.from_numpy(_LOGIT * (2.0 * coders - 1))
