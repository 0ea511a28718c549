"""Small models of transformers, peft, timm and torchvision, built from their configs. Nothing is downloaded.

Each must learn, and report the loss that it has itself on all rows as one batch.
"""

import pytest

import destress_mpi
from destress_mpi import Options, train

REASON = "the test-models extra is not installed"
torch = pytest.importorskip("torch", reason=REASON)
nn = torch.nn
default_collate = torch.utils.data.default_collate
TorchModel = destress_mpi.TorchModel
pytestmark = pytest.mark.slow

SHORT = Options(agents=2, partition="contiguous", outer_loops=2, inner_steps=2, step_size=0.02)
ROWS = 8
IMAGES = 6  # of a class at a site
VOCABULARY = 30
DECODER = {
    "vocab_size": VOCABULARY,
    "hidden_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 16,
    "max_position_embeddings": 16,
    "pad_token_id": 1,
    "bos_token_id": 0,
    "eos_token_id": 2,
}
ENCODER_DECODER = {
    "vocab_size": VOCABULARY,
    "d_model": 16,
    "pad_token_id": 1,
    "bos_token_id": 0,
    "eos_token_id": 2,
    "decoder_start_token_id": 2,
} | {
    f"{part}_{name}": size
    for part in ("encoder", "decoder")
    for name, size in (("layers", 1), ("attention_heads", 2), ("ffn_dim", 16))
}


def library(name):
    """Only the tests of a library pay for importing it."""
    return pytest.importorskip(name, reason=REASON)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def texts():
    """Later rows are longer, so the agents differ in their numbers of labels."""
    tokens = torch.randint(3, 8, (ROWS, ROWS + 2))
    is_text = torch.arange(ROWS + 2) < torch.arange(ROWS)[:, None] + 3
    labels = tokens.masked_fill(~is_text, -100)
    return [
        {"input_ids": tokens[row], "attention_mask": is_text[row].long(), "labels": labels[row]} for row in range(ROWS)
    ]


def own_loss(module, batch):
    return module(**batch).loss


def assert_learns(module, items, batch_loss=own_loss):
    def pooled_loss():
        with torch.no_grad():
            return batch_loss(module.eval(), default_collate([items[row] for row in range(len(items))])).item()

    before = pooled_loss()
    model = TorchModel(module.train(), batch_loss=batch_loss)
    run = train(items, options=SHORT, model=model)
    model.load(run)
    assert run.summary["loss"] == pytest.approx(pooled_loss(), rel=1e-5)
    assert run.summary["loss"] < before
    assert not [note for note in run.summary["notes"] if "rows with more weigh more" not in note]


@pytest.mark.parametrize(
    ("name", "config", "settings"),
    [
        ("GPT2LMHeadModel", "GPT2Config", DECODER),
        ("LlamaForCausalLM", "LlamaConfig", DECODER),
        ("OPTForCausalLM", "OPTConfig", DECODER | {"ffn_dim": 16}),
        ("BertForMaskedLM", "BertConfig", DECODER),
        ("T5ForConditionalGeneration", "T5Config", ENCODER_DECODER | {"d_ff": 16, "d_kv": 8, "num_layers": 1}),
        ("BartForConditionalGeneration", "BartConfig", ENCODER_DECODER),
        ("MBartForConditionalGeneration", "MBartConfig", ENCODER_DECODER),
        ("MarianMTModel", "MarianConfig", ENCODER_DECODER),
        ("PegasusForConditionalGeneration", "PegasusConfig", ENCODER_DECODER),
    ],
)
def test_language_models(name, config, settings):
    transformers = library("transformers")
    assert_learns(getattr(transformers, name)(getattr(transformers, config)(**settings)), texts())


def test_whisper():
    transformers = library("transformers")
    config = transformers.WhisperConfig(**ENCODER_DECODER, num_mel_bins=8, max_source_positions=10)
    items = [{"input_features": torch.randn(8, 20), "labels": text["labels"]} for text in texts()]
    assert_learns(transformers.WhisperForConditionalGeneration(config), items)


def test_a_classifier_on_a_table_of_datasets():
    transformers = library("transformers")
    columns = {"input_ids": torch.randint(3, 8, (ROWS, 5)).tolist(), "labels": [0, 0, 0, 1] * (ROWS // 4)}
    table = library("datasets").Dataset.from_dict(columns).with_format("torch")
    assert_learns(transformers.BertForSequenceClassification(transformers.BertConfig(**DECODER)), table)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("reentrant", [False, True])
def test_lora_with_checkpoints(reentrant):
    transformers = library("transformers")
    peft = library("peft")
    base = transformers.LlamaForCausalLM(transformers.LlamaConfig(**DECODER, initializer_range=0.2))
    base.gradient_checkpointing_enable({"use_reentrant": reentrant})
    assert_learns(peft.get_peft_model(base, peft.LoraConfig(r=2, task_type="CAUSAL_LM")), texts())


def vision_transformer():
    sizes = {"img_size": 32, "embed_dim": 16, "depth": 2, "num_heads": 2}
    return library("timm").create_model("vit_tiny_patch16_224", num_classes=3, drop_path_rate=0.1, **sizes)


def residual_network():
    return library("timm").create_model("resnet10t", num_classes=3, channels=(8, 8, 8, 8))


def shuffle_network():
    return library("torchvision").models.ShuffleNetV2([1, 1, 1], [8, 8, 8, 8, 8], num_classes=3)


def speckled(colour):
    """Equal images of one colour would leave batch normalisation next to no variance, and training to chance."""
    images = library("PIL.Image")
    speckles = images.fromarray(torch.randint(256, (32, 32, 3), dtype=torch.uint8).numpy())
    return images.blend(images.new("RGB", (32, 32), colour), speckles, 0.25)


@pytest.mark.parametrize("build", [vision_transformer, residual_network, shuffle_network])
def test_image_folders_of_which_one_lacks_a_class(tmp_path, build):
    torchvision = library("torchvision")
    colours = ["blue", "green", "red"]
    for site, names in (("first", colours), ("second", colours[1:])):
        for name in names:
            (tmp_path / site / name).mkdir(parents=True)
            for number in range(IMAGES):
                speckled(name).save(tmp_path / site / name / f"{number}.png")
    as_tensor = torchvision.transforms.ToTensor()
    sites = [torchvision.datasets.ImageFolder(tmp_path / site, as_tensor) for site in ("first", "second")]

    model = TorchModel(build())
    run = train(sites, options=Options(agents=2, tune=True, outer_loops=15), model=model, test=sites[1])
    assert run.predict(sites[0]).tolist() == [name for name in colours for _ in range(IMAGES)]
    images, numbers = default_collate(list(sites[1]))
    expected = nn.functional.cross_entropy(model.load(run).eval()(images), numbers + 1)
    assert run.summary["test_loss"] == pytest.approx(expected.item(), abs=1e-5)


def test_a_detector():
    detection = library("torchvision.models.detection")
    backbone = nn.Conv2d(3, 32, 8, stride=8)
    backbone.out_channels = 32
    anchors = detection.anchor_utils.AnchorGenerator(((8,),), ((1.0,),))
    detector = detection.FCOS(backbone, num_classes=2, min_size=32, max_size=32, anchor_generator=anchors)
    target = {"boxes": torch.tensor([[2.0, 2.0, 20.0, 20.0]]), "labels": torch.tensor([1])}
    items = [(torch.rand(3, 32, 32), target) for _ in range(ROWS)]

    def as_lists(items):
        return [image for image, _ in items], [target for _, target in items]

    def batch_loss(module, batch):
        return sum(module(*batch).values())

    before = batch_loss(detector, as_lists(items)).item()
    model = TorchModel(detector, batch_loss=batch_loss, collate=as_lists)
    run = train(items, options=SHORT, model=model)
    assert run.summary["loss"] == pytest.approx(batch_loss(model.load(run), as_lists(items)).item(), rel=1e-5)
    assert run.summary["loss"] < before
