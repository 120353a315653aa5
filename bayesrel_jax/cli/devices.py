"""`bayesrel devices`: what JAX can compute on."""

from typing import Annotated

import typer

from bayesrel_jax.cli.runtime import computing, print_json


def devices(
    device: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="List only cpu, gpu or tpu, and fail if there is none."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON alone.")] = False,
) -> None:
    """List the devices that studies run on, and say how to add an accelerator."""
    with computing():
        import jax

        from bayesrel_jax.study.execution.devices import INSTALL, cores, find_devices

        found = [
            {"id": each.id, "platform": each.platform, "kind": each.device_kind}
            for each in find_devices(device)
        ]
        if as_json:
            print_json(
                {"jax": jax.__version__, "cores": cores(), "devices": found, "install": INSTALL}
            )
            return
        count = f"{len(found)} device{'s' * (len(found) > 1)}"
        typer.echo(f"JAX {jax.__version__} sees {count}, on a host with {cores()} usable cores:")
        for each in found:
            kind = "" if each["kind"] == each["platform"] else f"  {each['kind']}"
            typer.echo(f"  {each['platform']}:{each['id']}{kind}")
        typer.echo("\nTo add support for an accelerator:")
        for kind, command in INSTALL.items():
            typer.echo(f"  {kind:<11} {command}")
        typer.echo("Then pass --device gpu or --device tpu, so that a missing one is an error.")
