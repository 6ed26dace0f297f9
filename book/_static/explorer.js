// Draws the movable figure from the curves that metricamp.paper.pictures.explorer put in the page.
document.addEventListener("DOMContentLoaded", () => {
  const root = document.getElementById("explorer");
  if (!root) return;
  const data = JSON.parse(root.querySelector("script").textContent);
  const svg = root.querySelector("svg");
  const [qInput, muInput, metricInput, output] = ["q", "mu", "metric", "estimate"].map((name) =>
    document.getElementById(`explorer-${name}`),
  );
  const [left, right, height] = [60, 12, 404];
  const upper = { top: 34, bottom: 150 };
  const lower = { top: 200, bottom: 360 };

  const ROUND_NUMBERS = [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10];
  const brief = (value) => String(Number(value.toPrecision(3)));
  const show = (name, text) => (root.querySelector(`[data-show=${name}]`).textContent = text);

  function add(tag, attributes, text = "") {
    const element = document.createElementNS(svg.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    element.textContent = text;
    return svg.appendChild(element);
  }

  // Draws a panel's title and grid, and returns its vertical scale.
  function panel({ top, bottom }, title, largest, width) {
    const decade = 10 ** Math.floor(Math.log10(largest));
    const ceiling = decade * ROUND_NUMBERS.find((step) => step * decade >= largest);
    const y = (value) => bottom - ((bottom - top) * value) / ceiling;
    add("text", { x: 0, y: top - 18, class: "title" }, title);
    for (const tick of [0, ceiling / 2, ceiling]) {
      add("path", { d: `M${left},${y(tick)}H${width - right}`, class: "grid" });
      add("text", { x: left - 6, y: y(tick) + 4, "text-anchor": "end" }, brief(tick));
    }
    return y;
  }

  function draw() {
    const index = qInput.valueAsNumber;
    const [q, mu] = [data.q[index], data.mu[muInput.valueAsNumber]];
    const frame = data.frames[muInput.valueAsNumber];
    const metric = frame.metrics[metricInput.selectedIndex];
    const [estimate, leastRisk] = [metric.estimate[index], metric.risk[index]];
    const spike = 1 - frame.nonzero[index];

    // One unit of the drawing is one pixel, so that text keeps its size on a phone.
    const width = svg.clientWidth;
    const [first, last] = [data.a[0], data.a.at(-1)];
    const x = (a) => left + ((width - left - right) * (a - first)) / (last - first);
    const curve = ({ curves, unit }) => curves[index].map((steps) => steps * unit);
    const line = (values, y) => "M" + values.map((v, k) => `${x(data.a[k])},${y(v)}`).join("L");
    svg.setAttribute("height", height);
    svg.replaceChildren();

    const peak = Math.max(...frame.density.curves.flat()) * frame.density.unit;
    const yDensity = panel(upper, "Posterior density of x", peak, width);
    const outline = line(curve(frame.density), yDensity);
    add("path", { d: `${outline}V${upper.bottom}H${left}Z`, class: "density" });
    const tip = upper.bottom - (upper.bottom - upper.top) * spike;
    add("path", { d: `M${x(0)},${upper.bottom}V${tip}`, class: "spike" });
    const label = { x: x(0) - 6, y: Math.min(tip + 12, upper.bottom - 20), "text-anchor": "end" };
    add("text", label, "spike");
    add("text", { ...label, y: label.y + 14 }, spike.toFixed(2));

    // The scale shows the minima and holds still as q moves; the curve is cut off above it.
    const yRisk = panel(lower, "Risk of answering a", 1.9 * Math.max(...metric.risk), width);
    add("clipPath", { id: "explorer-clip" }).append(add("rect", { y: lower.top, width, height }));
    const risk = line(curve(metric), yRisk);
    add("path", { d: risk, class: "risk", "clip-path": "url(#explorer-clip)" });
    for (const { top, bottom } of [upper, lower]) {
      add("path", { d: `M${x(estimate)},${top}V${bottom}`, class: "best" });
    }
    add("circle", { cx: x(estimate), cy: yRisk(leastRisk), r: 5, class: "dot" });
    add("text", { x: x(q), y: upper.bottom + 12, "text-anchor": "middle" }, "▴");
    add("text", { x: x(q) + 7, y: upper.bottom + 14 }, "q");
    for (const tick of [-0.2, 0, 0.2, 0.4, 0.6]) {
      add("text", { x: x(tick), y: lower.bottom + 18, "text-anchor": "middle" }, tick);
    }
    add("text", { x: x(0.2), y: height - 6, "text-anchor": "middle" }, "x, or the answer a");

    // The sliders hold positions in a list; a screen reader should say the values.
    qInput.setAttribute("aria-valuetext", q);
    muInput.setAttribute("aria-valuetext", mu);
    show("q", q.toFixed(2));
    show("mu", mu);
    show("risk", brief(leastRisk));
    show("nonzero", frame.nonzero[index].toFixed(3));
    output.value = brief(estimate);
  }

  root.classList.add("ready");
  root.addEventListener("input", draw);
  // After Back, the browser restores the controls with no input event, once the page has loaded.
  window.addEventListener("pageshow", () => setTimeout(draw));
  new ResizeObserver(draw).observe(root.querySelector(".controls"));
  draw();
});
