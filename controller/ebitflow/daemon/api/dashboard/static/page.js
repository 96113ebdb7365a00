// Asks the controller for its state once a second, and fills the page.

import { drawChart } from "./chart.js";
import { byId, element, figure, loadOf, percent } from "./drawing.js";
import { NetworkMap } from "./map.js";

const MOST_ROWS = 200;
const STAGES = { outer: "Search", inner: "Solve", schedule: "Schedule", install: "Install", event_loop_lag: "Loop lag" };
const LEGENDS = { load: "Grey is idle, green light and purple full.", fidelity: "Green is 1, purple 0.85 or less." };

export const map = new NetworkMap(byId("map"), (text) => (byId("pointed").textContent = text));
let chosenId = "", shownTopology, shownProtocols, latestAsk = 0;

const row = (className, ...cells) => element("tr", className, ...cells.map((cell) => element("td", "", cell)));

const rounded = (value) => figure(Number(value.toPrecision(2)));
const probed = (value, error, shown) => (value == null ? "–" : `${shown(value)} ± ${shown(error)}`);

function tree(id, steps, seen) {
  const step = steps[id], inputs = [...new Set(step.inputs)];
  let text = ` ${step.link || step.ends.join("–")}${step.op === "swap" ? ` at ${step.node}` : ""}`;
  if (step.rotations.some((turn) => turn !== "XYZ")) text += `, rotations ${step.rotations.join(" ")}`;
  if (inputs.length === 1) text += ", from two of";
  const item = element("li", "", element("span", step.op, step.op), text);
  if (inputs.length && seen.has(id)) item.append(element("span", "faint", " (as above)"));
  else if (inputs.length) item.append(element("ul", "", ...inputs.map((input) => tree(input, steps, seen))));
  seen.add(id);
  return item;
}

function showProtocols(chosen) {
  // Rebuilding would close the trees that the reader has opened.
  const key = JSON.stringify([chosen?.status.id, chosen?.status.epoch, chosen?.status.reason]);
  if (key === shownProtocols) return;
  shownProtocols = key;
  const entries = (chosen?.status.protocols ?? []).map((protocol, index) => {
    const worth = `${figure(protocol.rate_hz * protocol.bits_per_pair)} bit/s at ${protocol.fidelity.toFixed(4)}`;
    const summary = element("summary", "", `${worth}: ${protocol.route.join(" – ")}`);
    const details = element("details", "", summary, element("ul", "", tree(protocol.id, chosen.steps, new Set())));
    return Object.assign(details, { open: index === 0 });
  });
  const nothing = chosen ? chosen.status.reason : "No request is open. Try: ebitflow request open SOURCE DESTINATION";
  byId("protocols").replaceChildren(...(entries.length ? entries : [element("p", "faint", nothing)]));
}

function requestRow(request, chosen) {
  const trouble = request.guarantee_broken ? "guarantee broken" : request.promise_refuted && "promise refuted";
  const state = trouble || request.state.replace("REQUEST_STATE_", "").toLowerCase();
  const { source, destination } = request.terms;
  const made = row(
    request.guarantee_broken || request.reason ? "bad" : "", source, destination, state,
    figure(request.planned_bps), figure(request.delivered_bps), probed(request.measured_bps, request.measured_bps_error, rounded),
    request.planned_fidelity?.toFixed(3) ?? "–", probed(request.measured_fidelity, request.measured_fidelity_error, (value) => value.toFixed(3)),
  );
  byId("request-columns").querySelectorAll("th").forEach((head, index) => (made.cells[index].dataset.column = head.textContent));
  const choose = async () => {
    chosenId = request.id;
    await refresh();
    map.frame([source, destination, ...map.network.links.filter((l) => map.highlighted.has(l.id)).flatMap((l) => [l.a, l.b])]);
  };
  Object.assign(made, { tabIndex: 0, title: request.id, onclick: choose, ariaSelected: request.id === chosen?.status.id });
  made.onkeydown = (event) => event.key === "Enter" && choose();
  return made;
}

function show({ network, requests, chosen, latencies, events }) {
  const up = (parts) => `${parts.filter((part) => part.state === "up").length} of ${parts.length}`;
  byId("summary").textContent =
    `${up(network.nodes)} nodes and ${up(network.links)} links up · epoch ${network.epoch} · ` +
    `${network.strategy}, ${network.state_model}, ${network.policy}`;
  const alarms = network.nodes.filter((node) => node.excess_noise).map((node) => `${node.name} is noisy: probes put its p2 at ${figure(node.p2)}.`);
  for (const node of network.nodes) {
    if (node.device_fault) alarms.push(`${node.name} has a failing device: ${node.device_fault}.`);
    if (node.clock_skew_s) alarms.push(`The clock of ${node.name} is off by ${node.clock_skew_s.toFixed(1)} s.`);
  }
  byId("alarm").textContent = [...(network.broker_connected ? [] : ["No broker: the link figures are old."]), ...alarms].join(" ");
  map.network = network;
  map.highlighted = new Set(chosen?.status.protocols.flatMap((protocol) => protocol.links));
  map.users = new Set(chosen && [chosen.status.terms.source, chosen.status.terms.destination]);
  map.draw();
  const focused = document.activeElement.title;
  byId("requests").replaceChildren(...requests.map((request) => requestRow(request, chosen)));
  [...byId("requests").children].find((made) => made.title === focused)?.focus({ preventScroll: true });
  drawChart(byId("chart"), chosen?.history ?? []);
  showProtocols(chosen);
  const urgency = (link) => (link.state === "up" ? loadOf(link) : 2);
  byId("links").replaceChildren(
    ...[...network.links].sort((a, b) => urgency(b) - urgency(a)).slice(0, MOST_ROWS).map((link) =>
      row(link.state === "up" ? "" : "bad", link.id, link.state, figure(link.rate_hz), percent(loadOf(link)), link.fidelity.toFixed(4))),
  );
  byId("latencies").replaceChildren(
    ...latencies.map(({ stage, median_s, worst_s }) => row("", STAGES[stage], (1e3 * median_s).toFixed(1), (1e3 * worst_s).toFixed(1))),
  );
  byId("events").replaceChildren(
    ...events.reverse().map(([time, text]) =>
      element("div", "", element("span", "faint", new Date(1e3 * time).toLocaleTimeString("en-GB")), ` ${text}`)),
  );
}

async function fetched(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(20000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function refresh() {
  const ask = ++latestAsk;
  let state;
  try {
    state = await fetched(`state?request=${encodeURIComponent(chosenId)}`);
    if (state.topology !== shownTopology) {
      map.points = new Map(await fetched("layout"));
      map.frame([...map.points.keys()]);
      shownTopology = state.topology;
    }
  } catch {
    byId("alarm").textContent = "The controller does not answer. This is its last state.";
    return;
  }
  if (ask === latestAsk) show(state);
}

byId("colouring").onchange = () => {
  map.colouring = byId("colouring").value;
  byId("legend").textContent = `${LEGENDS[map.colouring]} Dashed links are not up. The chosen request's paths glow.`;
  map.draw();
};
byId("whole").onclick = () => map.frame([...map.points.keys()]);
byId("find").oninput = () => {
  const wanted = byId("find").value.toLowerCase(), names = [...map.points.keys()];
  const name = names.find((n) => n.toLowerCase() === wanted) ?? names.find((n) => wanted && n.toLowerCase().includes(wanted));
  if (name) map.frame([name, ...map.network.links.filter((l) => l.a === name || l.b === name).flatMap((l) => [l.a, l.b])]);
};
byId("colouring").onchange();
(async function poll() {
  if (!document.hidden) await refresh();
  setTimeout(poll, 1000);
})();
