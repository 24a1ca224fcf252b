"use strict";
// Text from the result only ever enters the page as text nodes.
const data = JSON.parse(document.getElementById("data").textContent);
const slider = document.getElementById("slider");
const TITLES = { rre: "relative error", residual: "residual norm", regularization: "lambda" };
const COLUMNS = {
  status: "Outcome", iterations: "Steps", regularization: "Lambda", residual_norm: "Residual",
  rre: "RRE", psnr: "PSNR", ssim: "SSIM", validation_error: "Validation error", message: "Message",
};

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const stroke = (run) => ({ stroke: run.colour, "stroke-dasharray": run.dash, "stroke-width": 1.8, fill: "none" });
const brief = (x) => (x >= 1e5 || x < 1e-3 ? x.toExponential(1) : String(Number(x.toPrecision(3))));

function logTicks(low, high) {
  const span = Math.log10(high / low);
  if (span < 0.7) return [low, Math.sqrt(low * high), high];
  const ticks = [];
  for (let power = Math.floor(Math.log10(low)); 10 ** power <= high; power += Math.ceil(span / 5))
    for (const digit of span < 2 ? [1, 2, 5] : [1]) ticks.push(digit * 10 ** power);
  return ticks.filter((tick) => tick >= low && tick <= high);
}

function chart(name, runs) {
  const [left, right, top, bottom] = [66, 390, 10, 150];
  const noise = name === "residual" ? runs[0].noise_norm : null;
  const all = runs.flatMap((run) => run.curves[name]);
  const positive = [...all, noise].filter((value) => value > 0);
  const frame = svg("svg", { viewBox: "0 0 400 186", role: "img", "aria-label": `${TITLES[name]} against the step` });
  const label = (x, y, text, more = {}) => frame.append(svg("text", { x, y, "text-anchor": "middle", ...more }, text));
  const rule = (y, more) => frame.append(svg("line", { x1: left, x2: right, y1: y, y2: y, ...more }));
  const low = positive.length ? Math.min(...positive) / 1.1 : 1;
  const high = positive.length ? Math.max(...positive) * 1.1 : 10;
  const last = Math.max(2, ...runs.flatMap((run) => run.steps));
  // Zero has no place on a log scale, so it gets a line of its own at the bottom.
  const floor = all.includes(0) ? bottom - 18 : bottom;
  const x = (step) => left + 6 + ((step - 1) / (last - 1)) * (right - left - 12);
  const y = (value) => (value > 0 ? floor - (Math.log(value / low) / Math.log(high / low)) * (floor - top) : bottom - 3);

  for (const tick of [...(positive.length ? logTicks(low, high) : []), ...(all.includes(0) ? [0] : [])]) {
    rule(y(tick), { stroke: "#e6e6e6" });
    label(left - 5, y(tick) + 4, tick ? brief(tick) : "0", { "text-anchor": "end" });
  }
  for (const step of new Set([0, 1, 2, 3, 4].map((part) => Math.round(1 + ((last - 1) * part) / 4))))
    label(x(step), bottom + 14, step);
  label((left + right) / 2, bottom + 29, "step");
  label(-(top + bottom) / 2, 12, TITLES[name], { transform: "rotate(-90)" });
  frame.append(svg("rect", { x: left, y: top, width: right - left, height: bottom - top, fill: "none", stroke: "#999" }));
  if (noise > 0) {
    rule(y(noise), { stroke: "#000", "stroke-dasharray": "2 3" });
    label(left + 4, y(noise) - 4, "noise", { "text-anchor": "start" });
  }
  runs.forEach((run, index) => {
    const points = run.curves[name].flatMap((value, at) => (value === null ? [] : [[x(run.steps[at]), y(value)]]));
    if (!points.length) return;
    const [cx, cy] = points.at(-1);
    frame.append(svg("polyline", { points: points.join(" "), ...stroke(data.runs[index]) }));
    frame.append(svg("circle", { cx, cy, r: 3.5, fill: data.runs[index].colour }));
  });
  return frame;
}

function picture(jpeg, index) {
  const name = index < data.runs.length ? data.runs[index].label : "truth";
  const image = jpeg ? html("img", { src: `data:image/jpeg;base64,${jpeg}`, alt: name }) : html("div", { class: "blank" }, "no image");
  return html("figure", {}, image, html("figcaption", {}, name));
}

function figures(runs) {
  const has = (run, name) => run[name] !== undefined && run[name] !== null && run[name] !== "";
  const names = Object.keys(COLUMNS).filter((name) => runs.some((run) => has(run, name)));
  const key = (run) => svg("svg", { width: 34, height: 10 }, svg("line", { x1: 0, x2: 28, y1: 5, y2: 5, ...stroke(run) }));
  return [
    html("tr", {}, html("th", {}, "Run"), ...names.map((name) => html("th", {}, COLUMNS[name]))),
    ...runs.map((run, index) =>
      html("tr", {}, html("td", {}, key(data.runs[index]), data.runs[index].label),
        ...names.map((name) => html("td", {}, has(run, name) ? run[name] : "")))),
  ];
}

function show() {
  const slice = data.slices[slider.value];
  const images = document.getElementById("images");
  document.getElementById("number").textContent = `Slice ${slice.number}`;
  images.style.setProperty("--least", slice.images.length > 6 ? "120px" : slice.images.length > 2 ? "220px" : "280px");
  images.replaceChildren(...slice.images.map(picture));
  document.getElementById("figures").replaceChildren(...figures(slice.runs));
  const names = Object.keys(TITLES).filter((name) => slice.runs.some((run) => run.curves[name]?.length));
  document.getElementById("curves").replaceChildren(...names.map((name) => chart(name, slice.runs)));
}

function goTo(number) {
  const index = data.slices.findIndex((slice) => slice.number === number);
  slider.value = index < 0 ? Math.floor(data.slices.length / 2) : index;
  show();
}

const linked = () => (location.hash.startsWith("#slice=") ? Number(location.hash.slice(7)) : data.first);
slider.addEventListener("input", show);
addEventListener("hashchange", () => goTo(linked()));
for (const button of document.querySelectorAll("button[data-slice]"))
  button.addEventListener("click", () => {
    goTo(Number(button.dataset.slice));
    document.getElementById("controls").scrollIntoView();
  });
goTo(linked());
