// The choice of tranche, which tables, charts and still figures follow. The page reads without it.
"use strict";

const CHARTS = JSON.parse(document.getElementById("charts").textContent);
const PRINTED_WIDTH = 680;
const chooser = document.getElementById("tranche");
let charts = [];
let shown = null;

function choose() {
  const chosen = chooser === null ? "0" : chooser.value;
  if (chosen === shown) return;
  shown = chosen;
  const isChosen = (tranche) => chosen === "all" || String(tranche) === chosen;
  document.body.classList.toggle("one-tranche", chosen !== "all");
  for (const part of document.querySelectorAll("[data-tranche]")) {
    part.classList.toggle("elsewhere", !isChosen(part.dataset.tranche));
  }
  charts = [...document.querySelectorAll(".chart")].flatMap((holder) => {
    holder.replaceChildren();
    return CHARTS[holder.dataset.chart]
      .filter((data, tranche) => data !== null && isChosen(tranche))
      .map((data) => new Chart(holder, data));
  });
}

// A browser restores a form only after scripts have run. So the chooser opts out of that, and
// the choice is kept in the history's entry, where Back and a reload find it.
function remember() {
  history.replaceState({ tranche: chooser.value }, "");
}

function recall() {
  const options = [...chooser.options];
  const kept = options.find((option) => option.value === history.state?.tranche);
  if (kept) kept.selected = true;
  choose();
}

const redraw = (width) => charts.forEach((chart) => chart.draw(width));

for (const still of document.querySelectorAll(".still")) still.open = false;
if (chooser !== null) {
  chooser.parentElement.hidden = false;
  chooser.addEventListener("change", choose);
  chooser.addEventListener("change", remember);
  addEventListener("hashchange", remember);
  addEventListener("pageshow", recall);
  recall();
}
addEventListener("resize", () => redraw());
addEventListener("beforeprint", () => redraw(PRINTED_WIDTH));
addEventListener("afterprint", () => redraw());
choose();
