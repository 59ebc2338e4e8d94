"""The public interface as text: `python -m tests.interface` prints it."""

import inspect
import json

import jaxsplit as js


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default).split(" at 0x")[0]]
        for p in found
    ]


def describe():
    names = {}
    for module in (js, js.inputs, js.kernels, js.models, js.placement, js.plot):
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            # Results and exceptions are made by the library alone.
            made = hasattr(value, "_repr_html_") or name in ("Status", "Deformation")
            names[label] = None if made or not callable(value) else parameters(value)
            for member in dir(value) if inspect.isclass(value) else ():
                if not member.startswith("_") and not hasattr(int, member):
                    method = getattr(value, member)
                    names[f"{label}.{member}"] = parameters(method) if callable(method) else None
    return names


if __name__ == "__main__":
    print("{\n" + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in describe().items()) + "\n}")
