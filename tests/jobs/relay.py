"""A whole small gateway, which uses all that the job layer offers to one."""

import orjson

from aifu_server.gateways._access import Prefix, Url, check_anonymous, is_local
from aifu_server.gateways._wiring import Wiring
from aifu_server.model.entries import Increment
from aifu_server.model.errors import AifuError, Conflict, FetchFailed
from aifu_server.model.jobs import Download, JobOptions
from aifu_server.service.jobs.hooks import Callback, Hooks
from aifu_server.settings import Section, read_section
from aifu_server.web.http.bodies import read_body
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import ANY, OPEN, Route


class Config(Section):
    prefix: Prefix = "/relay"
    home_page: Url | None = None
    workflow: str = "shout"
    inputs: tuple[str, ...] | list[str] = ("text",)


class Relay(Hooks):
    def __init__(self, service):
        self.service, self.jobs, self.entries = service, service.jobs, service.key_value_store("relay")

    async def post(self, url, value):
        async with self.service.outbound.request("POST", url, data=orjson.dumps(value)) as response:
            if response.status != 200:
                raise FetchFailed("It could not be stored.")

    def stores(self, job):
        return "shelf" in job.meta

    async def store(self, job, outputs):
        await self.jobs.note(job, key="k")
        await self.post(job.meta["shelf"], outputs)

    async def clean_up(self, job):
        if "key" in job.meta:
            await self.post(job.meta["shelf"], {"drop": job.meta["key"]})

    def entry_changes(self, job):
        return [Increment("relay", f"{job.owner} {job.state}")]

    async def callback(self, job):
        return Callback(orjson.dumps(job.state), {"x-owner": job.owner})

    async def submit(self, ctx):
        asked = orjson.loads(await read_body(ctx))
        inputs = {
            port: Download(**given) if isinstance(given, dict) else given for port, given in asked["inputs"].items()
        }
        job = await self.jobs.submit(
            f"relay:{asked['user']}",
            self.service.catalogue.shared(asked["workflow"]),
            inputs,
            JobOptions(**asked["terms"]),
            meta=asked["meta"],
        )
        return json_response({"id": job.id})

    async def show(self, ctx):
        job = await self.jobs.get(ctx.path["job"])
        try:
            outputs = await self.jobs.outputs(job)
        except AifuError:
            outputs = None
        shown = {name: getattr(job, name) for name in ("state", "phase", "ended", "expired", "meta")}
        return json_response(shown | {"outputs": outputs, "error": job.error and job.error.record()})

    async def spend(self, ctx):
        def advance(last):
            if int(ctx.path["nonce"]) <= (last or 0):
                raise Conflict("It is spent.")
            return int(ctx.path["nonce"])

        expires = float(ctx.request.query["expires"]) if ctx.request.query else None
        return json_response(await self.entries.update("nonce", advance, expires))

    async def other(self, ctx):
        items = await self.entries.items(ctx.path["rest"])
        return json_response({"rest": ctx.path["rest"], "items": items, "local": is_local(ctx.request)}, 418)


async def mount(service, table):
    config = read_section(Config, table, "gateways.relay")
    check_anonymous(service.settings, "gateways.relay")
    wiring = Wiring(service.catalogue, "gateways.relay.workflow", config.workflow)
    for name in config.inputs:
        wiring.input("gateways.relay.inputs", name)
    wiring.check_fed("gateways.relay.inputs")
    relay = Relay(service)
    service.jobs.attach("relay", relay)
    return [
        Route("POST", config.prefix + "/jobs", OPEN, relay.submit),
        Route("GET", config.prefix + "/jobs/{job}", OPEN, relay.show),
        Route(ANY, config.prefix + "/nonce/{nonce}", OPEN, relay.spend),
        Route(ANY, config.prefix + "/{rest...}", OPEN, relay.other),
    ]
