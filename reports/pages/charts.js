// A chart is a stack of SVG panels that share a range of time and a cursor.
"use strict";

const SVG = "http://www.w3.org/2000/svg";
const MARGIN = { left: 58, right: 14, top: 8, bottom: 24 };
const DAY = 86400;
const LEAST_DRAG = 6; // pixels
const HINT =
  "Point at a chart or touch it for its values, and drag or pinch to zoom. " +
  "The arrow keys move through time, + and − zoom, and 0 shows it all.";

const asDate = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 10);
const asNumber = (value, digits = 4) =>
  (value + 0).toLocaleString("en", { maximumSignificantDigits: digits });
const within = (value, low, high) => Math.min(Math.max(value, low), high);

function add(parent, tag, className = "", text = "") {
  const child = parent.appendChild(document.createElement(tag));
  child.className = className;
  child.textContent = text;
  return child;
}

function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

function shape(parent, tag, attributes, text = "") {
  const child = parent.appendChild(document.createElementNS(SVG, tag));
  child.textContent = text;
  return set(child, attributes);
}

// Round values from low to high, about as many as `count` at most.
function roundTicks(low, high, count, leastStep = 0) {
  const rough = Math.max((high - low) / count, leastStep);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough * 0.999);
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, place) => (first + place) * step);
}

// The first days of months, or over a short range whole days.
function dateTicks(low, high, count) {
  const days = (high - low) / DAY / count;
  if (days <= 20) return roundTicks(low / DAY, high / DAY, count, 1).map((day) => day * DAY);
  const months = [1, 2, 3, 6].find((some) => 31 * some >= days) ?? 12 * Math.ceil(days / 366);
  const year = new Date(1000 * low).getUTCFullYear();
  const ticks = [];
  for (let month = 0; Date.UTC(year, month) <= 1000 * high; month += months) {
    ticks.push(Date.UTC(year, month) / 1000);
  }
  return ticks.filter((tick) => tick >= low);
}

class Panel {
  constructor(chart, data) {
    this.chart = chart;
    this.data = data;
    const box = add(chart.holder, "div", "plot");
    add(box, "h4", "", data.title);
    const label = `${data.title}. The arrow keys read its values.`;
    this.svg = shape(box, "svg", { tabindex: 0, role: "application", "aria-label": label });
    this.legend = add(box, "div", "legend");
    this.time = this.entry(chart.data.dated ? "date" : "years");
    this.values = data.series.map((series) => this.entry(series.label, series));
    this.pointers = new Map(); // where each finger or pressed button now is, in pixels
    this.listen();
  }

  entry(label, series) {
    const entry = add(this.legend, "span");
    if (series) add(entry, "i", series.dashed ? "dashed" : "").style.color = series.colour;
    add(entry, "span", "label", label);
    return add(entry, "b", "value");
  }

  // The vertical range of what is in view, with a little room. It may be of logarithms.
  range(first, last, lift) {
    let [low, high] = [Infinity, -Infinity];
    for (const { values } of this.data.series) {
      for (const value of values.slice(first, last + 1)) {
        if (value !== null) [low, high] = [Math.min(low, lift(value)), Math.max(high, lift(value))];
      }
    }
    if (low > high) return [0, 1];
    const room = 0.06 * (high - low || Math.abs(high) || 1);
    return [low - room, high + room];
  }

  draw(width) {
    const { chart, data, svg } = this;
    const { x: times, dated } = chart.data;
    const across = (this.across = Math.max(width - MARGIN.left - MARGIN.right, 1));
    const down = data.height - MARGIN.top - MARGIN.bottom;
    const first = Math.max(times.findLastIndex((time) => time <= chart.from), 0);
    const last = Math.min(times.findLastIndex((time) => time < chart.to) + 1, times.length - 1);
    const lift = data.logarithmic ? Math.log10 : (value) => value;
    const [low, high] = this.range(first, last, lift);
    const x = (this.x = (time) => (across * (time - chart.from)) / (chart.to - chart.from));
    const y = (value) => (down * (high - lift(value))) / (high - low);

    svg.replaceChildren();
    set(svg, { viewBox: `${-MARGIN.left} ${-MARGIN.top} ${width} ${data.height}` });
    let levels = roundTicks(low, high, Math.max(down / 26, 3), data.whole ? 1 : 0);
    if (data.logarithmic) {
      levels =
        high - low > 2
          ? roundTicks(low, high, 4, 1).map((power) => 10 ** power)
          : levels.map((power) => Number((10 ** power).toPrecision(2)));
    }
    for (const level of levels) {
      shape(svg, "path", { class: "grid", d: `M0 ${y(level)}H${across}` });
      shape(svg, "text", { x: -6, y: y(level) + 4, "text-anchor": "end" }, asNumber(level, 6));
    }
    const count = Math.max(across / (dated ? 95 : 60), 2);
    for (const time of (dated ? dateTicks : roundTicks)(chart.from, chart.to, count)) {
      const anchor = dated && x(time) > across - 25 ? "end" : "middle";
      const text = dated ? asDate(time) : asNumber(time) + "y";
      shape(svg, "path", { class: "grid", d: `M${x(time)} 0V${down}` });
      shape(svg, "text", { x: x(time), y: down + 16, "text-anchor": anchor }, text);
    }
    const lines = shape(svg, "svg", { width: across, height: down }); // it clips them
    for (const { values, colour, dashed } of data.series) {
      const points = times.flatMap((time, place) =>
        values[place] === null ? [] : [[x(time).toFixed(1), y(values[place]).toFixed(1)]],
      );
      const onward = ([left, top]) => (data.stepped ? `H${left}V${top}` : `L${left} ${top}`);
      const d = points.length ? `M${points[0].join(" ")}${points.map(onward).join("")}` : "";
      shape(lines, "path", { class: dashed ? "line dashed" : "line", stroke: colour, d });
    }
    this.band = shape(lines, "rect", { class: "band", height: down, width: 0 });
    this.cursor = shape(lines, "path", { class: "cursor" });
    this.area = shape(svg, "rect", { class: "area", width: across, height: down });
  }

  read(place) {
    const { x: times, dated } = this.chart.data;
    this.time.textContent = (dated ? asDate : asNumber)(times[place]);
    this.data.series.forEach(({ values }, own) => {
      this.values[own].textContent = values[place] === null ? "–" : asNumber(values[place]);
    });
    set(this.cursor, { d: `M${this.x(times[place])} 0v${this.data.height}` });
  }

  pixel(event) {
    const box = this.area.getBoundingClientRect();
    return this.across * within((event.clientX - box.left) / box.width, 0, 1);
  }

  timeAt(pixel) {
    return this.chart.from + ((this.chart.to - this.chart.from) * pixel) / this.across;
  }

  listen() {
    const { svg, pointers, chart } = this;
    svg.onpointerdown = (event) => {
      if (event.button !== 0) return;
      svg.setPointerCapture(event.pointerId);
      pointers.set(event.pointerId, this.pixel(event));
      this.grasped = [...pointers.values()].map((pixel) => this.timeAt(pixel));
      chart.point(this.timeAt(this.pixel(event)));
    };
    svg.onpointermove = (event) => this.move(event);
    svg.onpointerup = svg.onpointercancel = (event) => {
      const width = Number(this.band.getAttribute("width"));
      const left = Number(this.band.getAttribute("x"));
      pointers.delete(event.pointerId);
      set(this.band, { width: 0 });
      if (event.type === "pointerup" && width >= LEAST_DRAG) {
        chart.show(this.timeAt(left), this.timeAt(left + width));
      }
    };
    svg.ondblclick = () => chart.showAll();
    svg.onkeydown = (event) => chart.press(event);
    svg.onfocus = () => set(this.legend, { "aria-live": "polite" });
    svg.onblur = () => set(this.legend, { "aria-live": "off" });
  }

  // One pointer reads values, a pressed mouse marks a range, and two fingers stretch time.
  move(event) {
    const { pointers, chart } = this;
    const pixel = this.pixel(event);
    if (pointers.has(event.pointerId)) pointers.set(event.pointerId, pixel);
    if (pointers.size === 2) {
      const [one, other] = pointers.values();
      const perPixel = (this.grasped[1] - this.grasped[0]) / (other - one);
      const from = this.grasped[0] - one * perPixel;
      if (perPixel > 0 && perPixel < Infinity) chart.show(from, from + this.across * perPixel);
      return;
    }
    if (pointers.size === 1 && event.pointerType === "mouse") {
      const start = this.x(this.grasped[0]);
      set(this.band, { x: Math.min(start, pixel), width: Math.abs(pixel - start) });
    }
    chart.point(this.timeAt(pixel));
  }
}

class Chart {
  constructor(parent, data) {
    this.data = data;
    this.holder = add(parent, "div");
    this.place = data.x.length - 1; // the cursor's, among the times
    this.start = data.x[0];
    this.end = data.x.length > 1 ? data.x.at(-1) : this.start + 1;
    add(this.holder, "h3", "", data.title);
    if (data.note) add(this.holder, "p", "quiet", data.note);
    const controls = add(add(this.holder, "p", "quiet hint", HINT), "span", "controls");
    add(controls, "button", "", "Zoom in").onclick = () => this.zoom(0.5);
    add(controls, "button", "", "Zoom out").onclick = () => this.showAll();
    add(controls, "button", "", "Earlier").onclick = () => this.pan(-0.5);
    add(controls, "button", "", "Later").onclick = () => this.pan(0.5);
    this.panels = data.panels.map((panel) => new Panel(this, panel));
    this.showAll();
  }

  draw(width = this.holder.clientWidth) {
    this.panels.forEach((panel) => panel.draw(width));
    this.read(this.place);
  }

  read(place) {
    this.place = place;
    this.panels.forEach((panel) => panel.read(place));
  }

  // Put the cursor on the nearest time, and on one in view if there is any.
  point(time) {
    const away = (own) =>
      Math.abs(own - time) + (own < this.from || own > this.to ? this.end - this.start : 0);
    const times = this.data.x;
    this.read(times.reduce((best, own, place) => (away(own) < away(times[best]) ? place : best), 0));
  }

  // The range stays inside the data, and spans two steps of average length at least.
  show(from, to) {
    const whole = this.end - this.start;
    const span = within(to - from, (2 * whole) / this.data.x.length, whole);
    this.from = within((from + to - span) / 2, this.start, this.end - span);
    this.to = this.end - this.from - span < 1e-9 * whole ? this.end : this.from + span;
    this.draw();
    this.point(this.data.x[this.place]);
  }

  showAll() {
    this.show(this.start, this.end);
  }

  zoom(factor) {
    const time = this.data.x[this.place];
    const half = (factor * (this.to - this.from)) / 2;
    this.show(time - half, time + half);
  }

  pan(share) {
    const shift = share * (this.to - this.from);
    this.show(this.from + shift, this.to + shift);
  }

  // Move the cursor by so many times. The range follows it.
  step(count) {
    this.read(within(this.place + count, 0, this.data.x.length - 1));
    const time = this.data.x[this.place];
    if (time < this.from || time > this.to) this.zoom(1);
  }

  press(event) {
    const stride = event.shiftKey ? 10 : 1;
    const action = {
      ArrowLeft: () => this.step(-stride),
      ArrowRight: () => this.step(stride),
      Home: () => this.step(-Infinity),
      End: () => this.step(Infinity),
      "+": () => this.zoom(0.5),
      "=": () => this.zoom(0.5),
      "-": () => this.zoom(2),
      0: () => this.showAll(),
      Escape: () => this.showAll(),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  }
}
