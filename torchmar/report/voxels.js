// The data: unpacking the slices, cutting planes from them, and measuring. Nothing here touches the page.
const NONE = -32768;  // a pixel of a slice that failed
const UNCERTAIN = 1, METAL = 2;  // the bits of a method's marks
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
const nearest = distance => slices.reduce((best, each, place) => distance(each) < distance(slices[best]) ? place : best, 0);

// Where the three views cross: a place in `slices`, a row and a column.
const at = { axial: nearest(slice => Math.abs(slice.number - start[0])), coronal: start[1], sagittal: start[2] };
const counts = { axial: slices.length, coronal: height, sagittal: width };

// A side view has the head on top. Each of its lines shows the nearest slice, so nothing is smoothed along z.
const [rowMm, columnMm] = pixelMm ?? [1, 1];
const heights = slices.map(slice => slice.height_mm).sort((a, b) => b - a);
const halfStep = (a, b) => (a - b) / 2 || rowMm / 2;
const topMm = heights[0] + halfStep(heights[0], heights[1]);
const spanMm = topMm - heights.at(-1) + halfStep(heights.at(-2), heights.at(-1));
const lineCount = clamp(Math.round(spanMm / rowMm), 2 * slices.length, 2048);
const lines = Array.from({ length: lineCount }, (_, line) =>
  nearest(slice => Math.abs(topMm - (line + 0.5) * spanMm / lineCount - slice.height_mm)));
const extentMm = {  // across and down
  axial: [width * columnMm, height * rowMm], coronal: [width * columnMm, spanMm], sagittal: [height * rowMm, spanMm],
};

// The inverse of packing.py.
async function unpack(slice) {
  Object.assign(slice, { images: {}, rows: Math.ceil(height / slice.factor), columns: Math.ceil(width / slice.factor) });
  if (!slice.text) return;
  const codes = atob(slice.text), packed = new Uint8Array(codes.length);
  for (let place = 0; place < packed.length; place++) packed[place] = codes.charCodeAt(place);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer()), count = bytes.length / 2;
  const steps = new Int16Array(count), size = slice.rows * slice.columns;
  for (let place = 0, value = 0; place < count; place++) {
    const change = bytes[place] | bytes[count + place] << 8;
    steps[place] = value = (value + (change >> 1 ^ -(change & 1))) & 0xffff;
  }
  slice.names.forEach((name, index) => {
    const image = slice.images[name] = new Int16Array(size);
    for (let pixel = 0; pixel < size; pixel++) {
      const sum = (steps[pixel] + (index ? steps[index * size + pixel] : 0)) << 16 >> 16;
      image[pixel] = clamp(sum * slice.step_hu, NONE + 1, -NONE - 1);
    }
  });
  slice.marked.forEach((name, index) => {
    const first = (slice.names.length + index) * size;
    slice.images[`${name} marks`] = new Uint8Array(steps.subarray(first, first + size));
  });
  slice.text = "";
}

// A plane is { values, rows, columns }. NONE has neither bit of the marks set.
const sidePlanes = {};
function planeOf(name, view) {
  if (view == "axial") {
    const { images, rows, columns } = slices[at.axial];
    return { values: images[name] ?? new Int16Array(rows * columns).fill(NONE), rows, columns };
  }
  const key = `${name} ${view}`;
  if (sidePlanes[key]?.place !== at[view]) sidePlanes[key] = { ...sideOf(name, view), place: at[view] };
  return sidePlanes[key];
}

function sideOf(name, view) {
  const coronal = view == "coronal", columns = coronal ? width : height;
  const values = new Int16Array(lineCount * columns).fill(NONE);
  lines.forEach((place, line) => {
    const slice = slices[place], image = slice.images[name], fixed = Math.floor(at[view] / slice.factor);
    for (let column = 0; image && column < columns; column++) {
      const moving = Math.floor(column / slice.factor);
      values[line * columns + column] = image[coronal ? fixed * slice.columns + moving : moving * slice.columns + fixed];
    }
  });
  return { values, rows: lineCount, columns };
}

// A point of a view is [across, down], as shares of its sides. A voxel is [place in `slices`, row, column].
function voxelOf([across, down], view) {
  const index = (share, count) => clamp(Math.floor(share * count), 0, count - 1);
  if (view == "axial") return [at.axial, index(down, height), index(across, width)];
  const place = lines[index(down, lineCount)];
  return view == "coronal" ? [place, at.coronal, index(across, width)] : [place, index(across, height), at.sagittal];
}

function crossingOf(view) {
  const across = (at.sagittal + 0.5) / width, back = (at.coronal + 0.5) / height;
  const down = (topMm - slices[at.axial].height_mm) / spanMm;
  return { axial: [across, back], coronal: [across, down], sagittal: [back, down] }[view];
}

function valueAt(name, [place, row, column]) {
  const { images, columns, factor } = slices[place];
  return images[name]?.[Math.floor(row / factor) * columns + Math.floor(column / factor)] ?? NONE;
}

// In mm: two or three coordinates, or none where the input does not say.
function positionOf([place, row, column]) {
  const [first, down, across] = slices[place].plane ?? [[]];
  return first.map((value, axis) => value + row * down[axis] + column * across[axis]);
}

// Of the pixels whose centres lie in a circle: each image's mean and standard deviation.
function measured({ view, centre, radiusMm }) {
  const planes = names.map(name => planeOf(name, view).values), { rows, columns } = planeOf(names[0], view);
  const marks = names.map(name => planeOf(`${name} marks`, view).values), [acrossMm, downMm] = extentMm[view];
  const inside = [];
  let shrunk = false;
  for (let row = 0; row < rows; row++) {
    const y = ((row + 0.5) / rows - centre[1]) * downMm;
    if (Math.abs(y) > radiusMm) continue;
    shrunk ||= slices[view == "axial" ? at.axial : lines[row]].factor > 1;
    for (let column = 0; column < columns; column++) {
      if (Math.hypot(((column + 0.5) / columns - centre[0]) * acrossMm, y) <= radiusMm) inside.push(row * columns + column);
    }
  }
  const figures = planes.map(plane => {
    const values = inside.map(pixel => plane[pixel]).filter(hu => hu != NONE);
    const mean = values.reduce((sum, hu) => sum + hu, 0) / values.length;
    return { mean, deviation: Math.sqrt(values.reduce((sum, hu) => sum + (hu - mean) ** 2, 0) / values.length) };
  });
  const metal = inside.some(pixel => marks.some(plane => plane[pixel] & METAL));
  return { figures, metal, shrunk, area: inside.length * acrossMm * downMm / (rows * columns) };
}
