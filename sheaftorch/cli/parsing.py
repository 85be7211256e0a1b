"""From a YAML file and command-line overrides to a checked `Config`."""

import codecs
import contextlib
import dataclasses
import difflib
import re
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal, NoReturn, get_args, get_origin

import yaml
from jsonargparse import ArgumentParser

from .config import Config, DataConfig, ModelConfig, OptimConfig, check_range
from .errors import InputError

SECTIONS: dict[str, Any] = {"data": DataConfig, "model": ModelConfig, "optim": OptimConfig}
FILE_SUFFIXES = (".npz", ".pt", ".pth")
_TYPE_NAMES = {
    bool: "true or false",
    int: "an integer",
    float: "a number",
    str: "text",
    list: "a list of integers",
    dict: "a mapping",
}


class Parser(ArgumentParser):
    """Raises where argparse would print its usage and exit."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if wrong := re.match(r'Parser key "(\w+)":\s+Expected.*Got value: (.*)', message, re.S):
            kind = next(action.default for action in self._actions if action.dest == wrong[1])
            message = f"--{wrong[1]} must be {_describe(type(kind))}, found {wrong[2]!r}"
        raise InputError(message) from ex

    def option_names(self) -> list[str]:
        return [action.dest for action in self._actions if action.option_strings]


class _Loader(yaml.SafeLoader):
    """PyYAML keeps the last of two equal keys, which would silently drop a setting."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(None, None, f"{key.value} is set twice", key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: Any) -> int | str:
        """YAML 1.1 would read 010 as 8."""
        try:
            return int(node.value)
        except ValueError:
            return node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_yaml_str)
# YAML 1.1 wants a dot and a signed exponent, and would read 1e-3 as text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)


def read_yaml(path: str | Path) -> dict[str, Any]:
    """Read a mapping, with its sections flattened to dotted keys."""
    try:
        text = _decode(Path(path).read_bytes())
        # Text copied from a web page comes with no-break spaces, which YAML takes for letters.
        content = yaml.load(text.replace("\N{NO-BREAK SPACE}", " "), _Loader)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        problem = "use spaces, not tabs" if "'\\t'" in str(error.problem) else error.problem
        raise InputError(f"{path}, line {line}: {problem}") from error
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(
            f"{path} is not a text file; give a YAML config, saved as UTF-8"
        ) from error
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold 'key: value' lines, found {content!r:.40}")
    return flatten(content)


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    # Keys and numbers are ASCII, so a comment in a legacy code page need not stop the run.
    return raw.decode("utf-8-sig", errors="replace")


def flatten(content: Mapping[Any, Any]) -> dict[str, Any]:
    """Turn `{"optim": {"lr": 1}}` into `{"optim.lr": 1}`."""
    flat: dict[str, Any] = {}
    for key, value in content.items():
        if key not in SECTIONS:
            entries = {str(key): value}
        elif isinstance(value, Mapping | None):
            entries = {f"{key}.{name}": entry for name, entry in (value or {}).items()}
        else:
            raise InputError(f"{key} must be a section of indented keys, found {value!r}")
        if repeated := flat.keys() & entries.keys():
            raise InputError(f"{repeated.pop()} is set twice")
        flat |= entries
    return flat


def settings() -> Iterator[tuple[str, dataclasses.Field[Any]]]:
    """List every dotted key with its declaration."""
    for field in dataclasses.fields(Config):
        if field.name in SECTIONS:
            for inner in dataclasses.fields(SECTIONS[field.name]):
                yield f"{field.name}.{inner.name}", inner
        else:
            yield field.name, field


def add_settings(parser: Parser) -> Parser:
    """Give the parser one option per key."""
    for key, field in settings():
        parser.add_argument(
            f"--{key}", type=field.type, default=field.default, help=field.metadata["help"]
        )
    return parser


def unknown_key(key: str, known: list[str]) -> InputError:
    """Name a key that does not exist, with the likeliest intended one."""
    misplaced = [name for name in known if name.split(".")[-1] == key.split(".")[-1]]
    guesses = misplaced or difflib.get_close_matches(key, known, n=1)
    remedy = f"did you mean {guesses[0]}?" if guesses else "--help lists the keys"
    return InputError(f"unknown key {key}; {remedy}")


@cache
def _settings_parser() -> Parser:
    return add_settings(Parser())


def _describe(kind: Any) -> str:
    if get_origin(kind) is Literal:
        return ", ".join(get_args(kind))
    if type(None) in get_args(kind):
        return f"{_describe(get_args(kind)[0])} or null"
    return _TYPE_NAMES[get_origin(kind) or kind]


def _convert(key: str, value: Any, field: dataclasses.Field[Any]) -> Any:
    if type(None) in get_args(field.type) and value in (None, "null", "none", "None"):
        return None
    parser, converted = _settings_parser(), None
    with contextlib.suppress(InputError):
        if isinstance(value, str):
            converted = parser.parse_args([f"--{key}={value}"], defaults=False).get(key)
        else:
            converted = parser.parse_object({key: value}, defaults=False).get(key)
    if converted is None:
        raise InputError(f"{key} must be {_describe(field.type)}, found {value!r}")
    check_range(key, converted, field.metadata["least"], field.metadata["below"])
    return converted


def override(config: Config, values: Mapping[str, Any]) -> Config:
    """Return the config with the given dotted keys checked and replaced."""
    fields = dict(settings())
    for key, value in values.items():
        if key not in fields:
            raise unknown_key(key, [*fields, *SECTIONS])
        section, _, name = key.rpartition(".")
        change = {name: _convert(key, value, fields[key])}
        if section:
            change = {section: dataclasses.replace(getattr(config, section), **change)}
        config = dataclasses.replace(config, **change)
    return config


def load_config(path: str | Path) -> Config:
    """Read a config. A data file that it names is looked for beside it first."""
    config = override(Config(), read_yaml(path))
    name = config.data.name or ""
    if name.lower().endswith(FILE_SUFFIXES) and (beside := Path(path).parent / name).exists():
        return override(config, {"data.name": str(beside.resolve())})
    return config


def split_overrides(arguments: list[str], options: list[str]) -> tuple[dict[str, str], list[str]]:
    """Take `--key value` and `--key=value` out of a command line, leaving the command's own.

    Overrides then pass through the same checks, with the same messages, as a file's keys.
    """
    keys = [key for key, _ in settings()]
    overrides, rest = {}, []
    words = iter(arguments)
    for word in words:
        if not word.startswith("--"):
            rest.append(word)
            continue
        name, equals, value = word[2:].partition("=")
        name = name.replace("-", "_")
        if name not in keys and name not in options:
            raise unknown_key(name, keys + options)
        if not equals and (value := next(words, "--")).startswith("--"):
            raise InputError(f"--{name} needs a value")
        if value.startswith(("[", "{")) and not {"]", "}"} & set(value):
            raise InputError(f"--{name} is cut off at {value}; put a value with spaces in quotes")
        if name in keys:
            overrides[name] = value
        else:
            rest.append(f"--{name}={value}")
    return overrides, rest
