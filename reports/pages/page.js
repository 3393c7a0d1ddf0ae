// The choice of tranche, and the charts. The page reads without this script.
"use strict";

const CHARTS = JSON.parse(document.getElementById("charts").textContent);
const PRINTED_WIDTH = 680;
const chooser = document.getElementById("tranche");
let plots = [];

const asDate = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 10);
const asNumber = (value) => value.toLocaleString("en", { maximumSignificantDigits: 4 });
const orBlank = (format) => (_, value) => (value === null ? "" : format(value));

function add(parent, tag, text = "") {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  return child;
}

function seriesOptions(series, panel) {
  return {
    label: series.label,
    stroke: series.colour,
    width: 1.5,
    dash: series.dashed ? [6, 3] : [],
    spanGaps: true,
    paths: panel.stepped ? uPlot.paths.stepped({ align: 1 }) : undefined,
    points: { show: false },
    value: orBlank(asNumber),
  };
}

// One panel. Its neighbours share its cursor, and follow when it is zoomed.
function draw(holder, chart, panel, neighbours) {
  const box = add(holder, "div");
  add(box, "h4", panel.title);
  const format = chart.dated ? asDate : asNumber;
  const grid = { stroke: "#e6e6e6", width: 1 };
  const follow = (plot, axis) => {
    const { min, max } = plot.scales.x;
    for (const other of axis === "x" ? neighbours : []) {
      if (other.scales.x.min !== min || other.scales.x.max !== max) {
        other.setScale("x", { min, max });
      }
    }
  };
  const options = {
    width: holder.clientWidth,
    height: panel.height,
    tzDate: (seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC"),
    scales: { x: { time: chart.dated } },
    cursor: { y: false, sync: { key: holder.dataset.chart } },
    legend: { markers: { fill: (plot, place) => plot.series[place].stroke?.(plot, place) } },
    hooks: { setScale: [follow] },
    padding: [8, 36, 0, 0],
    axes: [
      {
        grid,
        size: 30,
        space: chart.dated ? 100 : 60,
        values: (_, ticks) => ticks.map((tick) => format(tick) + (chart.dated ? "" : "y")),
      },
      {
        grid,
        size: 72,
        space: 24,
        incrs: panel.whole ? [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000] : undefined,
        values: (_, ticks) => ticks.map(asNumber),
      },
    ],
    series: [
      { label: chart.dated ? "date" : "years", value: orBlank(format) },
      ...panel.series.map((series) => seriesOptions(series, panel)),
    ],
  };
  neighbours.push(new uPlot(options, [chart.x, ...panel.series.map((one) => one.values)], box));
}

function drawCharts(tranche) {
  plots.forEach((plot) => plot.destroy());
  plots = [];
  for (const holder of document.querySelectorAll(".chart")) {
    holder.replaceChildren();
    const chart = CHARTS[holder.dataset.chart][tranche];
    if (chart === null) continue;
    const neighbours = [];
    add(holder, "h3", chart.title);
    const hint = add(holder, "p", "Drag across a chart to zoom, and point at it for its values.");
    hint.className = "quiet hint";
    add(hint, "button", "Zoom out").onclick = () =>
      neighbours[0].setScale("x", { min: chart.x[0], max: chart.x.at(-1) });
    chart.panels.forEach((panel) => draw(holder, chart, panel, neighbours));
    plots.push(...neighbours);
  }
}

function choose() {
  const chosen = chooser === null ? "0" : chooser.value;
  document.body.classList.toggle("one-tranche", chosen !== "all");
  for (const part of document.querySelectorAll("[data-tranche]")) {
    part.classList.toggle("elsewhere", chosen !== "all" && part.dataset.tranche !== chosen);
  }
  drawCharts(chosen === "all" ? 0 : Number(chosen));
}

function resize(width) {
  for (const plot of plots) {
    plot.setSize({ width: width ?? plot.root.closest(".chart").clientWidth, height: plot.height });
  }
}

for (const still of document.querySelectorAll(".still")) still.open = false;
if (chooser !== null) {
  chooser.parentElement.hidden = false;
  chooser.addEventListener("change", choose);
}
addEventListener("resize", () => resize());
addEventListener("beforeprint", () => resize(PRINTED_WIDTH));
addEventListener("afterprint", () => resize());
choose();
