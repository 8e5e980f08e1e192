"""How spans reach a collector, which are sent, and what a bad collector costs."""

import time
from contextlib import ExitStack

import pytest

from harness.collector import PROTOCOLS, Mood, collect, dead_collector
from harness.credentials import Credentials
from harness.postgres import Postgres
from harness.processes import attempt
from harness.proxy import proxy_to
from harness.server import SERVER
from harness.traced import Parent, Traced, attributes, traced

EXPORTED, DROPPED = "pgkeel_spans_exported_total", "pgkeel_spans_dropped_total"
OTLP, AN_HOUR = "OTEL_EXPORTER_OTLP_", "3600000"

each_protocol = pytest.mark.parametrize("protocol", PROTOCOLS)


def call(site: Traced, times: int = 1, parent: Parent | None = None) -> None:
    for n in range(times):
        assert site.query(f"SELECT '{n}'", parent) == str(n)


def await_a_span(site: Traced) -> None:
    parent = Parent()
    call(site, parent=parent)
    site.children(parent, 1)


def await_metric(site: Traced, name: str, value: int) -> None:
    site.server.daemon.wait_for(f"{name} was {value}", lambda: site.metric(name) == value)


@each_protocol
@pytest.mark.parametrize("security", ["plain", "tls", "mutual"])
def test_one_export_follows_another(
    postgres: Postgres, credentials: Credentials, protocol: str, security: str
) -> None:
    tls, mutual = None if security == "plain" else credentials, security == "mutual"
    with collect(protocol, tls, mutual) as collector:
        env = {**collector.settings, OTLP + "HEADERS": "x-key=a%20b%2Cc%3D, X-Team = shop"}
        if tls:
            env[OTLP + "CERTIFICATE"] = credentials.path("ca.crt")
        if mutual:
            env[OTLP + "CLIENT_CERTIFICATE"] = credentials.path("operator.crt")
            env[OTLP + "CLIENT_KEY"] = credentials.path("operator.key")
        with traced(postgres, collector, env) as site:
            for _ in range(4):
                await_a_span(site)
            await_metric(site, EXPORTED, 4)
            assert site.metric(DROPPED) == 0
            assert site.server.events("trace_export_failed") == []
    assert [len(export.spans) for export in collector.exports] == [1] * 4
    for export in collector.exports:
        assert (export.headers["x-key"], export.headers["x-team"]) == ("a b,c=", "shop")
        assert protocol == "grpc" or export.path == "/v1/traces"
        assert attributes(export.resources[0].resource.attributes)["service.name"] == "pgkeel"
        assert "pgkeel.caller" not in attributes(export.spans[0].attributes)


@each_protocol
def test_a_collector_that_is_not_trusted_gets_nothing(
    postgres: Postgres, credentials: Credentials, protocol: str
) -> None:
    with collect(protocol, credentials) as collector:
        env = {**collector.settings, OTLP + "TIMEOUT": "300"}
        with traced(postgres, collector, env) as site:
            call(site)
            await_metric(site, DROPPED, 1)
    assert collector.attempts == 0


@each_protocol
@pytest.mark.parametrize("compression", ["gzip", "none"])
def test_compression_shows_on_the_wire(postgres: Postgres, protocol: str, compression: str) -> None:
    with collect(protocol) as collector, proxy_to(collector.address) as wire:
        env = {
            **collector.settings,
            OTLP + "ENDPOINT": f"http://{wire.address}",
            OTLP + "COMPRESSION": compression,
            "OTEL_BSP_SCHEDULE_DELAY": AN_HOUR,
            "OTEL_BSP_MAX_EXPORT_BATCH_SIZE": "10",
        }
        with traced(postgres, collector, env) as site:
            call(site, 20)
            await_metric(site, EXPORTED, 20)
        assert wire.sent.count(b"db.system.name") == (0 if compression == "gzip" else 20)
    assert [len(export.spans) for export in collector.exports] == [10, 10]


def test_the_variables_for_traces_win_over_the_general_ones(postgres: Postgres) -> None:
    with collect("grpc") as passed_over, collect() as collector:
        env = {
            **passed_over.settings,
            OTLP + "HEADERS": "x-key=general",
            OTLP + "TRACES_ENDPOINT": f"{collector.url}/as/it/is",
            OTLP + "TRACES_PROTOCOL": "http/protobuf",
            OTLP + "TRACES_HEADERS": "x-key=traces",
        }
        with traced(postgres, collector, env) as site:
            await_a_span(site)
    (export,) = collector.exports
    assert (export.path, export.headers["x-key"]) == ("/as/it/is", "traces")
    assert passed_over.attempts == 0


def test_an_endpoint_is_enough_and_the_resource_can_be_named(postgres: Postgres) -> None:
    with collect() as collector:
        env = {
            OTLP + "ENDPOINT": f"{collector.url}/base/",
            "OTEL_SERVICE_NAME": "orders-pool",
            "OTEL_RESOURCE_ATTRIBUTES": "service.name=loses,deployment.environment.name=eu%20west",
        }
        with traced(postgres, collector, env) as site:
            call(site)
            site.stop_after(1)
    (export,) = collector.exports
    found = attributes(export.resources[0].resource.attributes)
    assert export.path == "/base/v1/traces"
    assert found["service.name"] == "orders-pool"
    assert found["deployment.environment.name"] == "eu west"


def test_a_grpc_endpoint_without_a_scheme_can_be_insecure(postgres: Postgres) -> None:
    with collect("grpc") as collector:
        bare = {OTLP + "ENDPOINT": collector.address, OTLP + "INSECURE": "true"}
        with traced(postgres, collector, {**collector.settings, **bare}) as site:
            await_a_span(site)


@pytest.mark.parametrize(
    ("sampler", "ratio", "expected"),
    [
        ("", "", {"sampled", "root"}),
        ("always_on", "", {"sampled", "unsampled", "root"}),
        ("always_off", "", set()),
        ("traceidratio", "1", {"sampled", "unsampled", "root"}),
        ("traceidratio", "0", set()),
        ("parentbased_always_on", "", {"sampled", "root"}),
        ("parentbased_always_off", "", {"sampled"}),
        ("parentbased_traceidratio", "1.0", {"sampled", "root"}),
        ("parentbased_traceidratio", "0", {"sampled"}),
    ],
)
def test_the_sampler_chooses(
    postgres: Postgres, sampler: str, ratio: str, expected: set[str]
) -> None:
    # The second bit of the flags says only that the trace id is random.
    sampled, unsampled = Parent(flags="03"), Parent(flags="02")
    with collect() as collector:
        env = {"OTEL_TRACES_SAMPLER": sampler, "OTEL_TRACES_SAMPLER_ARG": ratio}
        with traced(postgres, collector, {**collector.settings, **env}) as site:
            for parent in (sampled, unsampled, None):
                call(site, parent=parent)
            site.stop_after(len(expected))
            assert site.server.events("configuration") == []
    kinds = {sampled.span_id: "sampled", unsampled.span_id: "unsampled", "": "root"}
    assert sorted(kinds[span.parent_span_id.hex()] for span in collector.spans) == sorted(expected)


def test_a_ratio_keeps_its_share_of_whole_traces(postgres: Postgres) -> None:
    with collect() as collector:
        env = {"OTEL_TRACES_SAMPLER": "traceidratio", "OTEL_TRACES_SAMPLER_ARG": "0.25"}
        with traced(postgres, collector, {**collector.settings, **env}) as site:
            for _ in range(300):
                call(site, 2, Parent())
    traces = {span.trace_id for span in collector.spans}
    assert 30 < len(traces) < 120  # six standard deviations
    assert len(collector.spans) == 2 * len(traces)


@pytest.mark.parametrize(
    ("name", "value", "warns", "traces"),
    [
        ("OTEL_SDK_DISABLED", "true", False, False),
        ("OTEL_SDK_DISABLED", "false", False, True),
        ("OTEL_TRACES_EXPORTER", "none", False, False),
        ("OTEL_TRACES_EXPORTER", "otlp", False, True),
        (OTLP + "ENDPOINT", "", False, False),
        (OTLP + "ENDPOINT", "ftp://{address}", True, False),
        (OTLP + "PROTOCOL", "pigeon", True, False),
        (OTLP + "HEADERS", "hush", True, False),
        (OTLP + "TIMEOUT", "soon", True, True),
        (OTLP + "COMPRESSION", "zip", True, True),
        ("OTEL_TRACES_SAMPLER", "sometimes", True, True),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "-1", True, True),
    ],
)
def test_a_switch_or_a_bad_value_never_stops_the_server(
    postgres: Postgres, name: str, value: str, warns: bool, traces: bool
) -> None:
    with collect() as collector:
        env = {**collector.settings, name: value.format(address=collector.address)}
        with traced(postgres, collector, env) as site:
            call(site, parent=Parent())
            site.stop_after(int(traces))
            warnings = site.server.events("configuration")
            assert [name in str(warning) for warning in warnings] == [True] * warns
            assert "hush" not in site.server.daemon.log
    assert len(collector.spans) == traces


def test_check_config_lists_the_variables_and_hides_the_headers(postgres: Postgres) -> None:
    with collect() as collector:
        env = {**collector.settings, OTLP + "HEADERS": "a=hush", OTLP + "TRACES_HEADERS": "b=hush"}
        result = attempt([SERVER, "--check-config"], {"DATABASE_URL": postgres.url, **env})
    assert result.returncode == 0, result.stderr
    assert {word for word in result.stdout.split() if word.startswith("OTEL_")} == set(env)
    assert collector.url in result.stdout
    assert "hush" not in result.stdout + result.stderr


@each_protocol
@pytest.mark.parametrize("mood", [None, "hanging", "unavailable"], ids=["dead", "hanging", "503"])
def test_a_bad_collector_changes_no_result_and_its_spans_count_as_dropped(
    postgres: Postgres, protocol: str, mood: Mood | None
) -> None:
    with ExitStack() as running:
        collector = running.enter_context(collect(protocol) if mood else dead_collector(protocol))
        collector.mood = mood or "well"
        env = {
            **collector.settings,
            OTLP + "TIMEOUT": "300",
            OTLP + "HEADERS": "x-key=hush",
            "OTEL_BSP_MAX_QUEUE_SIZE": "16",
            "OTEL_BSP_MAX_EXPORT_BATCH_SIZE": "16",
        }
        site = running.enter_context(traced(postgres, collector, env))
        call(site, 50)
        await_metric(site, DROPPED, 50)
        assert site.metric(EXPORTED) == 0
        site.server.daemon.wait_for("a warning", lambda: site.server.events("trace_export_failed"))
        if mood:
            collector.mood = "well"
            site.server.daemon.wait_for(
                "exports had resumed", lambda: site.query("SELECT 'a'") and collector.exports
            )
        call(site)
        site.server.stop()
        assert "hush" not in site.server.daemon.log


@each_protocol
@pytest.mark.parametrize("mood", [None, "hanging", "unavailable"], ids=["dead", "hanging", "503"])
def test_a_bad_collector_holds_up_neither_calls_nor_the_shutdown(
    postgres: Postgres, protocol: str, mood: Mood | None
) -> None:
    queue, batch, calls = 16, 8, 100
    with ExitStack() as running:
        collector = running.enter_context(collect(protocol) if mood else dead_collector(protocol))
        collector.mood = mood or "well"
        env = {
            **collector.settings,
            OTLP + "TIMEOUT": AN_HOUR,  # so that any wait for an export would show
            "OTEL_BSP_MAX_QUEUE_SIZE": str(queue),
            "OTEL_BSP_MAX_EXPORT_BATCH_SIZE": str(batch),
        }
        site = running.enter_context(traced(postgres, collector, env))
        call(site, calls)
        site.server.daemon.wait_for(
            "all but a queue and a batch had been dropped",
            lambda: site.metric(DROPPED) >= calls - queue - batch,
        )
        began = time.monotonic()
        site.server.stop()
        assert time.monotonic() - began < 15


@each_protocol
def test_spans_that_are_queued_at_sigterm_are_sent(postgres: Postgres, protocol: str) -> None:
    with collect(protocol) as collector:
        env = {**collector.settings, "OTEL_BSP_SCHEDULE_DELAY": AN_HOUR}
        with traced(postgres, collector, env) as site:
            call(site, 25)
            assert collector.attempts == 0
            site.server.stop()
    assert len(collector.spans) == 25
