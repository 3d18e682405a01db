"""Prometheus's own strict parser reads /metrics."""

from prometheus_client.openmetrics.parser import text_string_to_metric_families

import servers


def test_a_process_with_several_roles_gives_valid_openmetrics(tmp_path):
    port = servers.free_ports()
    arguments = ["dev", "--port", str(port), "--data-dir", tmp_path]
    environment = {"EYRIE_METRICS__LISTEN": f"127.0.0.1:{port + 5}"}
    with servers.running(arguments, tmp_path, environment, lambda output: "Eyrie is running" in output):
        for offset in (0, 10):
            servers.http("GET", f"http://127.0.0.1:{port + offset}/no-such-page")
        text = servers.http("GET", f"http://127.0.0.1:{port + 5}/metrics").text

    families = {family.name: family.samples for family in text_string_to_metric_families(text)}
    missing = [sample for sample in families["eyrie_http_requests"] if sample.labels["code"] == "404"]
    assert {(sample.labels["role"], sample.value) for sample in missing} == {("tokenserver", 1), ("node", 1)}
    assert len(families["eyrie_http_connections"]) == 5
    assert len(families["eyrie_node_users"]) == 2
    states = {sample.labels["state"]: sample.value for sample in families["eyrie_backup_state"]}
    assert states == {"none": 1, "whole": 0, "partial": 0, "failed": 0}
    assert [sample.value for sample in families["eyrie_backup_warnings"]] == [1]
    assert "eyrie_backup_age_seconds" not in families
