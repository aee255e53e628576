// Draws the server's figures with Plotly. Zooming and panning in time change the address, so the
// server answers with detail from the archive, and the address restores the picture.

import { save } from "./save.js";

const CONFIG = {
  responsive: true,
  displaylogo: false,
  displayModeBar: true,
  // Named one by one: Plotly's own choice has a button that uploads the figure to its makers.
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d"]],
  showTips: false,
  showAxisRangeEntryBoxes: false,
  typesetMath: false,
};

let library; // a promise, since pages without a plot need not load it
let figure = null;
let drawn = null;
let chart = null;
let isDragging = false;

const viewFields = () => new URLSearchParams(location.hash.slice(1));

// Call it after each frame, with the figure's JSON if the frame has a new one.
export function showFigure(json) {
  if (json !== undefined) figure = json ? JSON.parse(json) : null;
  if (chart && !chart.isConnected) {
    Plotly.purge(chart);
    chart = drawn = null;
  }
  if (!figure) return;
  library ??= load();
  library.then(draw);
}

function load() {
  const script = Object.assign(document.createElement("script"), { src: "plotly.js" });
  document.head.append(script);
  return new Promise((resolve) => {
    script.onload = resolve;
    script.onerror = () => (library = undefined); // The next frame tries again.
  });
}

function draw() {
  const target = document.getElementById("chart");
  if (!target || !figure || figure === drawn || isDragging) return;
  // One that was on its way during a zoom would undo it.
  const fields = viewFields();
  if (Object.entries(figure.asked).some(([key, text]) => (fields.get(key) ?? "") !== text)) return;
  drawn = figure;
  const isTrend = figure.layout.xaxis.type === "date";
  const subject = ["names", "plot"].map((key) => fields.get(key)).join();
  const layout = { ...figure.layout, uirevision: subject };
  // A trend's range is the address's, whatever was dragged before.
  if (isTrend) layout.xaxis = { ...layout.xaxis, uirevision: performance.now() };
  target.style.height = `${layout.height}px`;
  Plotly.react(target, figure.data, layout, { ...CONFIG, doubleClick: isTrend ? false : "reset" });
  if (target !== chart) (chart = target).on("plotly_relayout", takeRange);
}

function takeRange(changes) {
  const [since, until] = [changes["xaxis.range[0]"], changes["xaxis.range[1]"]];
  if (drawn?.layout.xaxis.type !== "date" || !since || !until) return;
  const fields = viewFields();
  fields.set("since", since);
  fields.set("until", until);
  fields.delete("at");
  location.hash = fields;
}

document.addEventListener("pointerdown", ({ target }) => (isDragging = Boolean(target.closest("#chart"))), true);
for (const name of ["pointerup", "pointercancel"]) {
  document.addEventListener(name, () => setTimeout(() => (isDragging = false), 100), true);
}

document.addEventListener("click", async ({ target }) => {
  if (!target.dataset.csv) return;
  const said = document.getElementById("csv-failure");
  said.textContent = "Fetching…";
  try {
    const response = await fetch(target.dataset.csv);
    if (response.ok) await save(response);
    said.textContent = response.ok ? "" : `There is no CSV: ${await response.text()}`;
  } catch {
    said.textContent = "There is no CSV: the server did not answer.";
  }
});
