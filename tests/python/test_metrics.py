"""Prometheus's own strict parser reads /metrics, which has all that the alert rules name."""

import re

from prometheus_client.openmetrics.parser import text_string_to_metric_families

import servers
from manual import ROOT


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


def test_the_alert_rules_name_only_what_is_served(tmp_path, monkeypatch):
    port = servers.free_ports()
    urls = [f"http://127.0.0.1:{port + offset}" for offset in (0, 10, 19)]
    cluster, nowhere = servers.Cluster(*urls[:2], tmp_path / "eyrie.toml"), urls[2]
    monkeypatch.setitem(servers.ENVIRONMENT, "EYRIE_BACKUP__TO", str(tmp_path / "backups"))
    arguments = ["dev", "--port", str(port), "--nodes", "1", "--data-dir", tmp_path]
    environment = {"EYRIE_METRICS__LISTEN": f"127.0.0.1:{port + 5}"}
    with servers.running(arguments, tmp_path, environment, lambda output: "Eyrie is running" in output):
        # Some metrics come only with a request, a backup, or a call that no node confirms.
        uid = cluster.token("alice")["uid"]
        cluster.run("backup")
        cluster.run("nodes", "rename", cluster.node, nowhere)
        cluster.run("users", "revoke", str(uid))
        text = servers.http("GET", f"http://127.0.0.1:{port + 5}/metrics").text

    families = text_string_to_metric_families(text)
    served = {sample.name: set(sample.labels) for family in families for sample in family.samples}
    rules = (ROOT / "deploy/alerts.yml").read_text().split("- alert: ")[1:]
    assert rules
    for rule in rules:
        metrics = set(re.findall(r"\beyrie_\w+", rule))
        assert metrics <= set(served), rule
        groupings = " ".join(re.findall(r"\bby \((.*?)\)", rule))
        labels = re.findall(r"\$labels\.(\w+)", rule) + re.findall(r'(\w+)[=!]~?"', rule)
        known = {"job", "instance"}.union(*(served[metric] for metric in metrics))
        assert {*labels, *re.findall(r"\w+", groupings)} <= known, rule
