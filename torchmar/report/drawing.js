// Showing the state: each canvas holds a whole plane, pixel for pixel, and its frame shows the part that is zoomed to.
const all = selector => [...document.querySelectorAll(selector)], byId = id => document.getElementById(id);
const panes = all(".view, .frame");
const viewOf = frame => frame.firstElementChild.dataset.view ?? byId("view").value;
const shown = {
  level: 0, width: 1, zoom: 1, region: null, pointer: null,
  centres: Object.fromEntries(views.map(view => [view, crossingOf(view)])),
};

// A canvas stores a colour as one number.
const rgb = (red, green, blue) => 255 << 24 | blue + 0.5 << 16 | green + 0.5 << 8 | red + 0.5;
const FAILED = rgb(70, 50, 20);
const tinted = (grey, share, red, green, blue) =>
  rgb(grey + share * (red - grey), grey + share * (green - grey), grey + share * (blue - grey));

// `key` names all that the colours depend on, so that a canvas is painted only when it would change.
function paint(canvas, key, { rows, columns }, colourOf) {
  if (canvas.key == key) return;
  Object.assign(canvas, { width: columns, height: rows, key });
  const picture = new ImageData(columns, rows), pixels = new Uint32Array(picture.data.buffer);
  for (let pixel = 0; pixel < pixels.length; pixel++) pixels[pixel] = colourOf(pixel);
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

function paintImage(canvas, name, view) {
  const plane = planeOf(name, view), marks = planeOf(`${name} marks`, view).values, { level, width } = shown;
  const wanted = (byId("uncertain")?.checked ? UNCERTAIN : 0) | (byId("metal")?.checked ? METAL : 0);
  paint(canvas, [name, view, at[view], level, width, wanted].join(), plane, pixel => {
    const hu = plane.values[pixel], grey = 255 * clamp((hu - level) / width + 0.5, 0, 1), mark = marks[pixel] & wanted;
    if (hu == NONE) return FAILED;
    if (mark & METAL) return tinted(grey, 0.7, 0, 200, 255);
    return mark ? tinted(grey, 0.3, 255, 140, 0) : rgb(grey, grey, grey);
  });
}

function paintDifference(canvas, name, view) {
  const plane = planeOf(name, view), base = planeOf(reference, view).values, range = Number(byId("range").value);
  paint(canvas, [view, at[view], range].join(), plane, pixel => {
    const change = plane.values[pixel] - base[pixel], share = Math.min(Math.abs(change) / range, 1);
    if (plane.values[pixel] == NONE) return FAILED;
    return change > 0 ? tinted(0, share, 255, 110, 70) : tinted(0, share, 70, 160, 255);
  });
}

// The point of a view at the top left of its frames.
const cornerOf = view => shown.centres[view].map(centre => clamp(centre - 0.5 / shown.zoom, 0, 1 - 1 / shown.zoom));

// A frame has its view's true proportions, and narrows if it would not fit the window.
function shapeFrames() {
  for (const old of all(".side, .ring")) old.remove();
  for (const frame of panes) {
    const view = viewOf(frame), ratio = extentMm[view][0] / extentMm[view][1];
    Object.assign(frame.style, { aspectRatio: ratio, maxWidth: `min(740px, ${80 * ratio}vh)` });
    frame.append(Object.assign(document.createElement("div"), { className: "ring", hidden: true }));
    for (const textContent of letters[view] ?? []) {
      frame.append(Object.assign(document.createElement("span"), { className: "side", textContent }));
    }
  }
  document.body.classList.toggle("crossed", views.length > 1);
}

function placeContents(frame) {
  const { zoom, region } = shown, view = viewOf(frame), corner = cornerOf(view), ring = frame.querySelector(".ring");
  const inFrame = point => point.map((share, axis) => `${100 * zoom * (share - corner[axis])}%`);
  for (const canvas of frame.querySelectorAll("canvas")) canvas.style.transform = `translate(${inFrame([0, 0])}) scale(${zoom})`;
  inFrame(crossingOf(view)).forEach((place, axis) => frame.style.setProperty(axis ? "--down" : "--across", place));
  ring.hidden = region?.view != view;
  if (ring.hidden) return;
  [ring.style.left, ring.style.top] = inFrame(region.centre);
  [ring.style.width, ring.style.height] = extentMm[view].map(side => `${200 * zoom * region.radiusMm / side}%`);
}

const decimal = value => (Math.round(10 * value) / 10).toFixed(1);

// A patient's coordinates grow to the right, the front and the head, and are named by the side that they are on.
function coordinates(voxel) {
  return positionOf(voxel).map((mm, axis) =>
    letters.axial ? `${["LR", "PA", "FH"][axis][+(mm >= 0)]} ${decimal(Math.abs(mm))}` : `${"xyz"[axis]} ${decimal(mm)}`);
}

function probeText({ view, point }) {
  const voxel = voxelOf(point, view), [place, row, column] = voxel, position = coordinates(voxel).join(", ");
  const values = names.map(name => `${name} ${valueAt(name, voxel) == NONE ? "failed" : `${valueAt(name, voxel)} HU`}`);
  const index = `${total > 1 ? `slice ${slices[place].number}, ` : ""}row ${row}, column ${column}`;
  return `${position ? `${position} mm (${index})` : index}: ${values.join("; ")}`;
}

function regionText(region) {
  const { figures, metal, shrunk, area } = measured(region);
  if (!area) return "";
  const values = figures.map(({ mean, deviation }, index) =>
    `${names[index]} ${isNaN(mean) ? "failed" : `${decimal(mean)} ± ${decimal(deviation)} HU`}`);
  const size = pixelMm ? `${decimal(area)} mm²` : `${area} pixels`;
  const remarks = (metal ? ", with metal in it" : "") + (shrunk ? ", on shrunk slices, which lowers the deviation" : "");
  return `Region of ${size}${remarks}: ${values.join("; ")}`;
}

function label() {
  const slice = slices[at.axial], { level, width } = shown;
  const remark = slice.names.length < names.length ? ", failed" : slice.factor > 1 ? `, shrunk ${slice.factor} times` : "";
  const places = { axial: `slice ${slice.number}${remark}`, coronal: `row ${at.coronal}`, sagittal: `column ${at.sagittal}` };
  for (const view of total > 1 ? views : []) byId(`${view}-place`).textContent = places[view];
  const depth = coordinates([at.axial, (height - 1) / 2, (counts.sagittal - 1) / 2])[2];
  byId("slice").value = at.axial;
  byId("place").value = `${slice.number} (0 to ${total - 1})${depth ? `, ${depth} mm` : ""}${remark}`;
  byId("zoom").value = Math.log2(shown.zoom);
  byId("window").value = `${+decimal(level - width / 2)} to ${+decimal(level + width / 2)} HU`;
  for (const button of all("nav button")) {
    button.setAttribute("aria-pressed", button.dataset.low == level - width / 2 && button.dataset.high == level + width / 2);
  }
  byId("probe").value = shown.pointer ? probeText(shown.pointer) : "";
  byId("region").value = shown.region ? regionText(shown.region) : "";
}

function draw() {
  const view = byId("view").value, split = byId("slider").value;
  for (const canvas of all("[data-image]")) paintImage(canvas, canvas.dataset.image, canvas.dataset.view);
  for (const canvas of all("[data-difference]")) paintDifference(canvas, canvas.dataset.difference, view);
  paintImage(byId("over"), byId("left").value, view);
  paintImage(byId("under"), byId("right").value, view);
  byId("over").style.clipPath = `inset(0 ${100 - 100 * cornerOf(view)[0] - split / shown.zoom}% 0 0)`;
  byId("line").style.left = `${split}%`;
  document.body.classList.toggle("zoomed", shown.zoom > 1);
  panes.forEach(placeContents);
  label();
}
