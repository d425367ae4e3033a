// The mouse, the keys and the controls. Each changes `at` or `shown`, and then draws.
const MOST_ZOOM = 2 ** byId("zoom").max, CLICK_PIXELS = 3, WHEEL_STEP = 40;

function move(to) {
  for (const view in to) at[view] = clamp(to[view], 0, counts[view] - 1);
  draw();
}

function setWindow(level, width) {
  byId("level").value = shown.level = level;
  byId("width").value = shown.width = Math.max(width, 1);
}

// Where a pointer is, as shares of its frame's sides, and the point of the view that is there.
function sharesOf(event, frame) {
  const box = frame.getBoundingClientRect();
  return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
}

function pointOf(event, frame) {
  const corner = cornerOf(viewOf(frame));
  return sharesOf(event, frame).map((share, axis) => corner[axis] + share / shown.zoom);
}

function keepUnderPointer(point, event, frame) {
  shown.centres[viewOf(frame)] = sharesOf(event, frame).map((share, axis) => point[axis] + (0.5 - share) / shown.zoom);
}

// What a drag does, by the id of its tool. `began` is the state when the button went down.
const tools = {
  pan(began, event, frame) {
    keepUnderPointer(began.point, event, frame);
  },
  contrast(began, event) {
    const right = event.clientX - began.x, down = event.clientY - began.y;
    setWindow(Math.round(began.level + down * Math.max(began.width, 50) / 300), Math.round(began.width * 2 ** (right / 150)));
  },
  measure(began, event, frame) {
    const view = viewOf(frame), offsets = pointOf(event, frame).map((share, axis) => (share - began.point[axis]) * extentMm[view][axis]);
    shown.region = { view, centre: began.point, radiusMm: Math.hypot(...offsets) };
  },
};

function goTo(point, view) {
  const [axial, coronal, sagittal] = voxelOf(point, view);
  Object.assign(at, { axial, coronal, sagittal });
  for (const other of views) if (other != view || shown.zoom == 1) shown.centres[other] = crossingOf(other);
}

function listenTo(frame) {
  let began = null, turned = 0;  // a touchpad sends many small turns
  frame.onpointerdown = event => {
    if (event.button || event.target.id == "slider") return;
    frame.setPointerCapture(event.pointerId);
    began = { x: event.clientX, y: event.clientY, point: pointOf(event, frame), level: shown.level, width: shown.width };
  };
  frame.onpointermove = event => {
    if (began) began.dragged ||= Math.hypot(event.clientX - began.x, event.clientY - began.y) > CLICK_PIXELS;
    if (began?.dragged) tools[all("[name=tool]:checked")[0].id](began, event, frame);
    shown.pointer = { view: viewOf(frame), point: pointOf(event, frame) };
    draw();
  };
  frame.onpointerup = () => {
    if (began && !began.dragged) goTo(began.point, viewOf(frame));
    began = null;
    draw();
  };
  frame.onpointercancel = frame.onpointerleave = () => {
    began = shown.pointer = null;
    draw();
  };
  frame.addEventListener("wheel", event => {
    const turn = event.deltaMode ? WHEEL_STEP * Math.sign(event.deltaY) : event.deltaY, view = viewOf(frame);
    if (event.ctrlKey || event.metaKey) {  // a pinch arrives so too
      event.preventDefault();
      const point = pointOf(event, frame);
      shown.zoom = clamp(shown.zoom * 2 ** (-clamp(turn, -WHEEL_STEP, WHEEL_STEP) / (2 * WHEEL_STEP)), 1, MOST_ZOOM);
      keepUnderPointer(point, event, frame);
      draw();
    } else if (slices.length > 1) {
      event.preventDefault();
      if (Math.abs(turned += turn) < WHEEL_STEP) return;
      move({ [view]: at[view] + Math.sign(turned) });
      turned = 0;
    }
  }, { passive: false });
}

function listenToControls() {
  for (const button of all("nav button")) {
    const low = Number(button.dataset.low), high = Number(button.dataset.high);
    button.onclick = () => { setWindow((low + high) / 2, high - low); draw(); };
  }
  for (const name of ["level", "width"]) {
    byId(name).oninput = ({ target }) => {
      if (target.value && target.validity.valid) shown[name] = target.valueAsNumber;
      draw();
    };
  }
  for (const control of all("#left, #right, #range, #slider, #metal, #uncertain")) control.oninput = draw;
  byId("zoom").oninput = () => { shown.zoom = 2 ** byId("zoom").value; draw(); };
  byId("slice").oninput = () => move({ axial: Number(byId("slice").value) });
  byId("view").onchange = () => { shapeFrames(); draw(); };
  document.onkeydown = event => {
    if (event.key == "Escape") { shown.region = null; draw(); }
    const step = { ArrowUp: -1, ArrowLeft: -1, ArrowDown: 1, ArrowRight: 1, PageUp: -10, PageDown: 10 }[event.key];
    const own = event.target.matches?.("select, [type=number]") ||
      (event.target.matches?.("#slider, #zoom, [type=radio]") && /Left|Right/.test(event.key));
    if (!step || own || slices.length == 1 || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    move({ axial: at.axial + step });
  };
}

const ready = (async () => {
  shapeFrames();
  for (const slice of slices) await unpack(slice);
  panes.forEach(listenTo);
  listenToControls();
  all("nav button")[0].click();
})().catch(error => { byId("probe").value = `this browser cannot show the images (${error.message})`; });
