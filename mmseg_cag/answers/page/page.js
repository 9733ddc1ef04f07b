// The server holds all state but the zoom and the point that is being moved. Names only ever enter as text.
'use strict';

const KEYS = '1234567890abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ';
const LOWER_CASE_KEYS = KEYS.indexOf('A');
const ARROWS = {ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1]};
const MANY_CLASSES = 20;
const $ = (id) => document.getElementById(id);

const pictures = new Map();
let state = null;
let pointed = null;  // the point of a mistake, until its class is named
let zoom = 1;
let busy = true;

function element(name, properties, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

function swatch(colour) {
  const made = element('span', {className: 'swatch'});
  made.style.background = colour;
  return made;
}

function picture(address) {
  if (!pictures.has(address)) {
    pictures.set(address, new Promise((resolve, reject) => {
      const image = element('img', {src: address, onload: () => resolve(image)});
      image.onerror = () => {
        pictures.delete(address);
        reject(new TypeError(address));
      };
    }));
  }
  return pictures.get(address);
}

// A ring with four ticks, dark under bright, which leaves the point itself uncovered.
function mark(context, x, y, radius) {
  for (const [colour, width] of [['#000', radius / 3.5], ['#ffe600', radius / 7]]) {
    Object.assign(context, {strokeStyle: colour, lineWidth: width});
    context.beginPath();
    context.arc(x, y, radius, 0, 2 * Math.PI);
    for (const [across, down] of Object.values(ARROWS)) {
      context.moveTo(x + across * radius * 0.55, y + down * radius * 0.55);
      context.lineTo(x + across * radius * 2, y + down * radius * 2);
    }
    context.stroke();
  }
}

function fieldOfView(point) {
  return point.tile.view / zoom;
}

async function draw(point) {
  const {tile} = point;
  const [photo, whole] = await Promise.all([picture(tile.photo), picture(point.overlay || tile.whole)]);
  const close = $('close').getContext('2d'), side = $('close').width, scale = side / fieldOfView(point);
  const x = point.column + 0.5, y = point.row + 0.5;
  close.clearRect(0, 0, side, side);
  close.imageSmoothingQuality = 'high';
  close.drawImage(photo, side / 2 + (tile.left - x) * scale, side / 2 + (tile.top - y) * scale,
                  tile.width * scale, tile.height * scale);
  mark(close, side / 2, side / 2, side / 28);

  const frame = frameOf(point), shrink = 900 / Math.max(frame.width, frame.height);
  const canvas = Object.assign($('whole'), {width: frame.width * shrink + 1, height: frame.height * shrink + 1});
  const context = canvas.getContext('2d');
  context.drawImage(whole, 0, 0, canvas.width, canvas.height);
  mark(context, (x - frame.left) * shrink, (y - frame.top) * shrink, innerWidth < 640 ? 60 : 22);
}

// What the second picture covers: the whole image, or the prediction in which a mistake is being pointed out.
function frameOf(point) {
  return point.overlay ? point.tile : {left: 0, top: 0, width: point.tile.size[1], height: point.tile.size[0]};
}

function clicked(event, frame) {
  const box = event.currentTarget.getBoundingClientRect();
  // A button that is pressed by a key has no place, so the point begins in the middle.
  const [across, down] = event.detail
    ? [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height] : [0.5, 0.5];
  return [frame.left + across * frame.width, frame.top + down * frame.height];
}

function movePoint(x, y) {
  const {tile} = pointed, within = (value, start, length) => Math.min(Math.max(value, start), start + length - 1);
  pointed.column = within(Math.floor(x), tile.left, tile.width);
  pointed.row = within(Math.floor(y), tile.top, tile.height);
  return show();
}

function previewFigure(preview) {
  const shown = ['before', 'after'].map((when) => element(
    'button', {onclick: (event) => busy || whileBusy(() => {
      pointed = {tile: preview.tile, overlay: preview.after};
      return movePoint(...clicked(event, preview.tile));
    })},
    element('img', {src: preview[when], alt: `Point at a mistake in ${preview.tile.name}`}),
    element('span', {}, `${when} your answers`),
  ));
  return element('figure', {}, ...shown, element('figcaption', {}, preview.tile.name));
}

function showReview(review) {
  $('title').textContent = 'What your answers have done';
  $('cards').replaceChildren(...review.cards.map(([question, answer, text]) => element(
    'section', {}, element('h2', {}, question), element('p', {className: 'answer'}, answer), element('p', {}, text),
  )));
  $('previews').replaceChildren(...review.previews.map(previewFigure));
  $('continue').disabled = !state.questions.length;
}

async function show() {
  const point = pointed || (state.review ? null : state.questions[0]);
  if (point) {
    await draw(point);
    $('title').textContent = pointed ? 'What should the marked point be?' : 'What is at the marked point?';
    $('name').textContent = point.tile.name;
    $('hint').textContent = pointed ? 'Click or use the arrow keys to move the point.' : '';
    $('question').classList.toggle('pointing', Boolean(pointed));
    $('cancel').hidden = !pointed;
    $('cannot-tell').hidden = $('undo').hidden = Boolean(pointed);
  } else {
    showReview(state.review);
  }
  $('question').hidden = !point;
  $('review').hidden = Boolean(point);
  $('undo').disabled = $('undo-review').disabled = !state.undoable;
  const left = point && !pointed ? ` · ${state.questions.length} more until the next result` : '';
  $('progress').textContent = `${state.count} answered${left}`;
  for (const {tile} of state.questions.slice(0, 3)) {
    Promise.all([picture(tile.photo), picture(tile.whole)]).catch(() => {});  // drawing it reports any failure
  }
}

function listClasses() {
  $('classes').classList.toggle('many', state.classes.length > MANY_CLASSES);
  $('classes').replaceChildren(...state.classes.map(({name, colour}, index) => element(
    'button', {onclick: () => answer(index)},
    ...(KEYS[index] ? [element('kbd', {}, KEYS[index])] : []), swatch(colour), element('span', {}, name),
  )));
  $('legend').replaceChildren(...state.classes.map(({name, colour, clear}) => (
    clear ? element('span', {}, `${name}: no colour`) : element('span', {}, swatch(colour), name)
  )));
}

// Nothing is sent while a reply or a picture is on its way, so an answer is always about the point that is shown.
async function whileBusy(work) {
  busy = true;
  document.body.ariaBusy = 'true';
  try {
    await work();
  } catch (error) {
    $('error').hidden = false;
    $('error').textContent = error instanceof TypeError
      ? 'The server does not reply. Earlier answers are saved. Check the tunnel, or run mmseg-cag ask again.'
      : error.message;
  } finally {
    busy = false;
    document.body.ariaBusy = 'false';
  }
}

async function request(address, body) {
  const reply = await fetch(address, body && {method: 'POST', body: JSON.stringify({...body, turn: state.turn})});
  if (!reply.ok) throw new Error(await reply.text());
  const first = !state;
  state = await reply.json();
  pointed = null;
  if (first) listClasses();
  await show();
  $('error').hidden = !state.warning;
  $('error').textContent = state.warning;
  document.activeElement.blur();  // or Enter would press the last button again
}

function send(address, body = {}) {
  if (!busy) whileBusy(() => request(address, body));
}

function answer(index) {
  if (pointed) send('mistake', {tile: pointed.tile.index, row: pointed.row, column: pointed.column, class: index});
  else send('answer', {class: index});
}

function zoomBy(factor) {
  zoom = Math.min(Math.max(zoom * factor, 1 / 8), 8);
  show();
}

function press(id) {
  if ($(id).offsetParent) $(id).click();
}

document.addEventListener('keydown', (event) => {
  if (!state || event.ctrlKey || event.metaKey || event.altKey) return;
  const key = event.key.length === 1 && state.classes.length <= LOWER_CASE_KEYS ? event.key.toLowerCase() : event.key;
  const index = key.length === 1 ? KEYS.indexOf(key) : -1;
  const button = {
    '?': 'cannot-tell', '+': 'zoom-in', '=': 'zoom-in', '-': 'zoom-out', Escape: 'cancel',
    Backspace: $('review').hidden ? 'undo' : 'undo-review',
    Enter: document.activeElement.tagName === 'BUTTON' ? null : 'continue',
  }[key];
  if (pointed && ARROWS[key]) {
    const step = Math.max(Math.round(fieldOfView(pointed) / (event.shiftKey ? 6 : 60)), 1);
    movePoint(pointed.column + ARROWS[key][0] * step, pointed.row + ARROWS[key][1] * step);
  } else if (event.repeat) {
    return;  // a key that is held down would answer questions unseen
  } else if (button) {
    press(button);
  } else if (index >= 0 && index < state.classes.length && !$('question').hidden) {
    answer(index);
  } else {
    return;
  }
  event.preventDefault();
});

$('cannot-tell').onclick = () => answer(null);
$('undo').onclick = $('undo-review').onclick = () => send('undo');
$('continue').onclick = () => send('continue');
$('zoom-in').onclick = () => zoomBy(1.5);
$('zoom-out').onclick = () => zoomBy(1 / 1.5);
$('cancel').onclick = () => {
  pointed = null;
  show();
};
$('whole').onclick = (event) => pointed && movePoint(...clicked(event, frameOf(pointed)));
$('close').onclick = (event) => {
  if (!pointed) return;
  const side = fieldOfView(pointed);
  const frame = {left: pointed.column + 0.5 - side / 2, top: pointed.row + 0.5 - side / 2, width: side, height: side};
  movePoint(...clicked(event, frame));
};
whileBusy(() => request('state'));
