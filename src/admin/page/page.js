// Draws status.json once a second. All that the server says becomes text, never markup.
"use strict";

const HISTORY = 60;
const COLOURS = ["#2563eb", "#0d9488", "#9333ea", "#ca8a04", "#0891b2", "#65a30d", "#db2777", "#64748b"];
const TONES = { ok: "good", up: "good", down: "bad", unavailable: "bad", unreachable: "bad" };
const samples = [];
let last = null;

const byId = (id) => document.getElementById(id);
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
const count = (number) => Math.round(number).toLocaleString("en");
const short = (number) => number.toLocaleString("en", { notation: "compact" });
const size = (bytes) => (bytes >= 2 ** 30 ? `${(bytes / 2 ** 30).toFixed(1)} GB` : `${(bytes / 2 ** 20).toFixed(1)} MB`);
const time = (s) => (s >= 1 ? `${+s.toFixed(1)} s` : s >= 0.9995e-3 ? `${+(s * 1e3).toFixed(1)} ms` : `${Math.round(s * 1e6)} µs`);

function make(tag, properties = {}, ...children) {
  const { style, ...rest } = properties;
  const element = Object.assign(document.createElement(tag), rest);
  Object.assign(element.style, style);
  element.append(...children);
  return element;
}

function shape(tag, attributes, text = "") {
  const element = document.createElementNS(byId("rate-chart").namespaceURI, tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  element.textContent = text;
  return element;
}

function badge(element, state) {
  return Object.assign(element, { className: `badge ${TONES[state] ?? ""}`, textContent: state });
}

// A lone node, in the form of a member.
function membersOf({ cluster, stats: { general, log } }) {
  const room_bytes = Math.max(0, log.capacity_bytes - log.live_bytes - log.index_bytes);
  return cluster?.members ?? [{ name: "this node", state: "up", items: +general.curr_items, bytes: +log.live_bytes, room_bytes }];
}

function drawNodes(report) {
  const members = membersOf(report);
  const colour = (name) => COLOURS[members.findIndex((member) => member.name === name) % COLOURS.length];
  const row = (member) => {
    const number = (value) => make("td", { className: "number" }, value === undefined || member.state === "down" ? "–" : count(value));
    const room = member.bytes + member.room_bytes;
    const memory = room ? [make("progress", { max: room, value: member.bytes }), `${size(member.bytes)} of ${size(room)}`] : ["–"];
    return make("tr", {},
      make("td", {}, make("span", { className: "swatch", style: { background: colour(member.name) } }), member.name),
      make("td", {}, badge(make("span"), member.state)),
      make("td", {}, member.address ?? "–"), make("td", {}, member.zone ?? "–"),
      number(member.slots), number(member.items), make("td", {}, ...memory), number(member.under_replicated_segments));
  };
  byId("nodes").replaceChildren(...members.map(row));
  byId("slot-map").hidden = !report.cluster;
  byId("slots").replaceChildren(...report.slots.map((run) => make("div", {
    className: run.state,
    title: `${run.len} slots, ${run.state}: ${run.master ?? "no master"}`,
    style: { flex: run.len, backgroundColor: run.served ? colour(run.master) : "var(--bad)" },
  })));
}

// Within its bucket, by interpolation.
function quantile(buckets, share) {
  let rank = share * sum(buckets.map(([, n]) => n));
  let lower = 0;
  for (const [bound, n] of buckets) {
    if (n > 0 && rank <= n) return bound > 1e9 ? lower : lower + ((bound - lower) * rank) / n;
    [rank, lower] = [rank - n, bound];
  }
  return null;
}

// An axis is its ticks, and what puts a value at a height from 0 to 1.
function linearAxis(values) {
  const highest = Math.max(10, ...values);
  const step = 10 ** Math.floor(Math.log10(highest));
  const top = Math.ceil(highest / step) * step;
  return { ticks: [0, top / 2, top], height: (value) => value / top };
}

function logarithmicAxis(values) {
  const powers = values.filter(Boolean).map(Math.log10);
  const [low, high] = [Math.floor(Math.min(-4, ...powers)), Math.ceil(Math.max(-3, ...powers))];
  const ticks = Array.from({ length: high - low + 1 }, (_, i) => 10 ** (low + i));
  return { ticks, height: (value) => (Math.log10(value) - low) / (high - low) };
}

function drawChart(id, series, label, axis) {
  const { ticks, height } = axis(series.flat());
  const y = (value) => 128 - 118 * height(value);
  const grid = ticks.flatMap((value) => [
    shape("line", { x1: 60, x2: 596, y1: y(value), y2: y(value) }),
    shape("text", { x: 54, y: y(value) + 4, "text-anchor": "end" }, label(value)),
  ]);
  const ends = [shape("text", { x: 60, y: 145 }, "a minute ago"), shape("text", { x: 596, y: 145, "text-anchor": "end" }, "now")];
  const path = (values) => values.map((value, i) => {
    const x = 596 - (536 * (values.length - 1 - i)) / (HISTORY - 1);
    return value === null ? "" : `${values[i - 1] == null ? "M" : "L"}${x} ${y(value)}h0`;
  });
  byId(id).replaceChildren(...grid, ...ends, ...series.map((values) => shape("path", { d: path(values).join("") })));
}

function drawCharts({ requests: { buckets }, stats }) {
  const now = { at: performance.now(), pid: stats.general.pid, buckets };
  if (last?.pid === now.pid) {
    const fresh = buckets.map(([bound, n], i) => [bound, n - last.buckets[i][1]]);
    const sample = { rate: (1000 * sum(fresh.map(([, n]) => n))) / (now.at - last.at), p50: quantile(fresh, 0.5), p99: quantile(fresh, 0.99) };
    if (samples.push(sample) > HISTORY) samples.shift();
    byId("rate").textContent = `${count(sample.rate)}, from this node's clients`;
    byId("latency").textContent = sample.p50 === null ? "no requests" : `p50 ${time(sample.p50)} (blue), p99 ${time(sample.p99)} (orange)`;
  }
  last = now;
  drawChart("rate-chart", [samples.map((sample) => sample.rate)], short, linearAxis);
  drawChart("latency-chart", [samples.map((sample) => sample.p50), samples.map((sample) => sample.p99)], time, logarithmicAxis);
}

function drawLog({ segments, segment_bytes, stats: { log, tier } }) {
  const box = ({ id, bytes, live_bytes }) => {
    const [live, taken] = [live_bytes, bytes].map((part) => `${(100 * part) / segment_bytes}%`);
    return make("div", {
      title: `segment ${id}: ${size(bytes)}, ${Math.round((100 * live_bytes) / (bytes || 1))}% live`,
      style: { background: `linear-gradient(to top, var(--live) ${live}, var(--dead) ${live} ${taken}, transparent ${taken})` },
    });
  };
  byId("segments").className = segments.length > 120 ? "many" : "";
  byId("segments").replaceChildren(...segments.map(box));
  const spilled = +tier.spilled_bytes ? `; ${size(tier.spilled_bytes)} spilled` : "";
  const [live, taken] = ["live_bytes", "bytes"].map((field) => size(sum(segments.map((segment) => segment[field]))));
  byId("log").textContent = `${live} live in ${taken}; write cost ${(+log.write_cost).toFixed(2)}${spilled}`;
}

// The slots that must still change masters for all shares to be even.
function slotsToMove({ members, slots }) {
  const takers = members.filter((member) => member.state === "up");
  const lacking = sum(takers.map((member) => Math.max(0, Math.floor(slots / takers.length) - member.slots)));
  return Math.max(lacking, sum(members.filter((member) => member.state === "draining").map((member) => member.slots)));
}

function drawWork({ cluster, slots, stats: { persistence: own } }) {
  const row = (name, share, text) => [make("b", {}, name), make("progress", { value: share ?? 0 }), make("span", {}, text)];
  const moving = (state) => sum(slots.filter((run) => run.state === state).map((run) => run.len));
  const percent = (share) => `${Math.round(100 * share)}%`;
  const [recovering, migrating, loading] = [moving("recovering"), moving("migrating"), own.recovery_in_progress === "true"];
  const latest = +own.last_chkpt_snapshot_filesize_bytes ? `the latest snapshot has ${size(own.last_chkpt_snapshot_filesize_bytes)}` : "no snapshot yet";
  const rows = [
    own.last_chkpt_in_progress === "true"
      ? row("Checkpoint", own.chkpt_progress, `${percent(own.chkpt_progress)} written`)
      : row("Checkpoint", null, own.use_persistence === "on" ? `idle; ${latest}` : "durability is off"),
    loading && (!cluster || recovering)
      ? row("Recovery", own.recovery_progress, `${percent(own.recovery_progress)} loaded on this node${cluster ? `; ${count(recovering)} slots left in all` : ""}`)
      : row("Recovery", null, recovering ? `${count(recovering)} slots left on other nodes` : "idle"),
  ];
  if (cluster) {
    const left = recovering ? migrating : Math.max(slotsToMove(cluster), migrating);
    rows.push(left ? row("Migration", 1 - left / cluster.slots, `${count(left)} slots to go, ${count(migrating)} of them moving`) : row("Migration", null, "idle"));
  }
  byId("work").replaceChildren(...rows.flat());
}

function drawState(state, problems, isStale) {
  badge(byId("state"), state);
  byId("problems").replaceChildren(...problems.filter(Boolean).map((problem) => make("li", {}, problem)));
  document.querySelector("main").className = isStale ? "stale" : "";
}

function draw(report) {
  const { cluster, not_ready, durability, stats: { general } } = report;
  const backups = cluster ? `, ${cluster.replicas} backups of each segment` : "";
  document.title = `ramlog ${cluster?.node ?? ""}`;
  byId("about").textContent = `${cluster ? `as ${cluster.node} sees it · ` : ""}durability ${durability}${backups} · version ${general.ramlog_version}`;
  drawState(cluster?.state ?? (not_ready ? "unavailable" : "ok"), [not_ready, ...(cluster?.problems ?? []), ...(cluster?.warnings ?? [])], false);
  [drawNodes, drawCharts, drawLog, drawWork].forEach((part) => part(report));
}

async function refresh() {
  try {
    const response = await fetch("status.json", { signal: AbortSignal.timeout(30_000) });
    if (response.ok) draw(await response.json());
    else drawState("starting", [await response.text()], true);
  } catch (error) {
    drawState("unreachable", [`This node does not answer (${error.message}). What it last said is below.`], true);
  }
  setTimeout(refresh, 1000);
}

refresh();
