"""The Tennessee Eastman process, from step tests to a lower cost, by the product's own commands."""

import asyncio
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import structlog

from benchmarks.tennessee import results
from benchmarks.tennessee.process import SCAN_S
from benchmarks.tennessee.site import EXAMPLE, Failed, Site
from controller.support.process import run_loop

REACHES, HOLD = (10, 5), "40 h"  # for each round; nearer the optimum, a straight line overshoots sooner
_RUN_H, _UPSET_H, _CALM_H = 90, 48, 6
# Either way from where the valve stands. Each moves the purge by about as much, and all together leave it open.
_STEPS = 0.25, 0.8, 15, 2, 0.5, 1.5, 1, 4, 15, 20
_TESTED_WITHIN = {"pressure_sp": (2500, 2850), "level_sp": (55, 95)}  # the limits of controller.toml
_BANDS = "production=20:26", "G=48:60", "pressure=2500:2950", "level=45:100", "separator=10:100", "stripper=0:110"
_UPSETS = {"Disturbance 1": 0, "Disturbance 2": 1, "Disturbance 8": 7, "Production cut by 15 %": None}


def _levels(site: Site) -> list[str]:
    flags = []
    for name, now, step, ends in zip(site.valve_names, site.plc.applied, _STEPS, site.ranges):
        least, most = _TESTED_WITHIN.get(name, ends)
        middle = min(max(now, least + step), most - step)
        low, high = max(min(middle - step, now - 0.01), ends[0]), min(max(middle + step, now + 0.01), ends[1])
        flags += ["--step", f"{name}={round(low, 2):g}:{round(high, 2):g}"]
    return flags


async def _test_and_identify(site: Site, record: str) -> None:
    bands = [word for band in _BANDS for word in ("--band", band)]
    plan = *_levels(site), *bands, "--together", "--hold", HOLD, "--enter-manual"
    try:
        await site.command("steptest", "controller.toml", *plan, "-o", record)
    except Failed as error:  # a stall of a few seconds is hours of this plant, and rightly stops a test
        print(f"{error}. It gets one more try.")
        record = f"second-{record}"
        await site.command("steptest", "controller.toml", *plan, "-o", record)
    signals = "--inputs", ",".join(site.valve_names), "--outputs", ",".join(results.OUTPUTS)
    await site.command("identify", record, *signals, "-o", "model.toml", "--report", record.replace("csv", "html"))


async def _lower_the_cost(site: Site) -> np.ndarray:
    async with site.controller():
        await _test_and_identify(site, "round-1.csv")
    settings = site.folder / "controller.toml"
    with_law = settings.read_text() + (EXAMPLE / "mpc.toml").read_text()
    for number, reach in enumerate(REACHES, 1):
        settings.write_text(re.sub(r"(?m)^reach = \d+", f"reach = {reach}", with_law))
        print(f"controller.toml now has the law, with reach = {reach}")
        await site.command("check", "controller.toml")
        async with site.controller():
            await site.select_auto()
            first = len(site.process.log)
            await site.stay_in_auto(_RUN_H)
            run = np.array(site.process.log[first:])
            print(f"After round {number}: {results.last_cost(run):.1f} $/h", flush=True)
            if number < len(REACHES):
                await _test_and_identify(site, f"round-{number + 1}.csv")
    return run


async def _upset(site: Site, disturbance: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Under `mpc`, and under the regulatory loops alone, from the same state and with the same noise."""
    process = site.process
    async with site.controller():
        await site.select_auto()
        await site.stay_in_auto(_CALM_H)
        saved, setpoints, first = process.save(), list(site.plc.applied), len(process.log)
        if disturbance is None:
            await site.node("production.Setpoint").write_value(results.CUT * results.PRODUCTION)
        else:
            process.disturbances[disturbance] = 1
        await site.stay_in_auto(_UPSET_H)
    scans = round(_UPSET_H * 3600 / SCAN_S)
    ours, alone = np.array(process.log[first:][:scans]), list(setpoints)
    process.restore(saved)
    if disturbance is None:
        alone[0] *= results.CUT
    else:
        process.disturbances[disturbance] = 1
    while len(process.log) < scans and not process.shutdown:
        process.scan(alone)
    theirs = np.array(process.log)
    process.restore(saved)
    site.plc.applied[:] = setpoints
    return ours, theirs


async def _all(site: Site) -> str:
    stop = asyncio.Event()
    serving = asyncio.create_task(site.simulator.run(stop))
    try:
        run = await _lower_the_cost(site)
        whole = np.array(site.process.log)
        np.save(site.folder / "plant.npy", whole)
        results.draw(whole, site.folder / "tennessee.png")
        upsets = {name: await _upset(site, disturbance) for name, disturbance in _UPSETS.items()}
    finally:
        stop.set()
        await serving
    results.print_tables(site.valve_names, run, upsets)
    return f"No shutdown and no hand-back. Mean cost over the last 15 hours: {results.last_cost(run):.1f} $/h"


def main() -> None:
    began, folder = time.monotonic(), Path(tempfile.mkdtemp(prefix="tennessee-"))
    site = Site(folder, int(os.environ.get("BENCH_SEED", "1")))
    print(f"The plant runs {site.speed:g} times faster than life. The files go to {folder}.")
    try:
        with (folder / "plant.log").open("w") as log:
            structlog.configure(logger_factory=structlog.WriteLoggerFactory(log))
            last_line = run_loop(_all(site))
    except Failed as error:
        np.save(folder / "plant.npy", site.process.log)
        sys.exit(str(error))
    finally:
        structlog.reset_defaults()
    print(f"It took {(time.monotonic() - began) / 60:.1f} minutes.\n{last_line}")
