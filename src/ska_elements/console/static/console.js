// Asks the server for one frame after another, and says so loudly when none is coming.

import { confirmActions } from "./confirm.js";
import { morph } from "./morph.js";
import { showFigure } from "./plot.js";
import { everySecond, sound } from "./sound.js";

const STALE_MS = 4000;
const RECONNECT_MS = 1000;
const GIVE_UP_MS = 15000;

const contact = { drawn: null, needsToken: false, isLive: false };
let socket;
let asked; // the stamp of the latest request
let answered = null; // the stamp of the request that the picture answers
let heard; // when the socket last showed life
let refusal = "";

// Two clocks, since one stops while the computer sleeps and the other can be set back.
const stamp = () => [performance.now(), Date.now()];
const since = ([steady, wall]) => Math.max(performance.now() - steady, Date.now() - wall);

function connect() {
  const address = new URL("frames", location.href);
  address.protocol = address.protocol.replace("http", "ws");
  heard = stamp();
  socket = new WebSocket(address);
  socket.onopen = ask;
  socket.onmessage = (event) => take(JSON.parse(event.data));
  socket.onclose = (event) => {
    refusal = event.reason;
    heard = stamp();
    judge();
  };
}

function ask() {
  if (socket.readyState !== WebSocket.OPEN) return;
  asked = stamp();
  socket.send(JSON.stringify({ view: location.hash.slice(1, 4000), stamp: asked }));
}

function take(frame) {
  heard = stamp();
  if ("needsToken" in frame) {
    contact.needsToken = frame.needsToken;
    return;
  }
  try {
    const { figure, ...regions } = frame.regions;
    for (const [id, html] of Object.entries(regions)) morph(document.getElementById(id), html);
    showFigure(figure);
  } catch (error) {
    socket.close(); // Later frames build on this one.
    throw error;
  }
  [answered, contact.drawn, refusal] = [frame.stamp, frame.drawn, ""];
  socket.hasAnswered = true;
  if (frame.stamp[0] === asked[0]) ask();
  judge();
}

function judge() {
  const isOpen = socket.readyState === WebSocket.OPEN;
  contact.isLive = Boolean(isOpen && socket.hasAnswered && since(answered) < STALE_MS);
  document.body.classList.toggle("lost", !contact.isLive);
  sound(contact.isLive);
  const waiting = Number(document.getElementById("counts")?.dataset.unacknowledged ?? 0);
  // A tab in the background shows only its title.
  const marks = `${document.querySelector("#top .banner") ? "✕ " : ""}${waiting ? `(${waiting}) ` : ""}`;
  document.title = contact.isLive ? `${marks}Console` : "NO CONTACT";
  if (!contact.isLive) {
    const age = answered && `What you see is ${Math.round(since(answered) / 1000)} s old. Do not rely on it.`;
    document.getElementById("lost-why").textContent = `${age ?? "Connecting."} ${refusal}`;
  }
}

function supervise() {
  if (since(heard) > (socket.readyState === WebSocket.CLOSED ? RECONNECT_MS : GIVE_UP_MS)) {
    socket.onopen = socket.onmessage = socket.onclose = null;
    socket.close();
    connect();
  }
  judge();
}

const viewFields = () => new URLSearchParams(location.hash.slice(1));

document.addEventListener("input", ({ target }) => {
  if (!target.dataset.field) return;
  const fields = viewFields();
  fields.set(target.dataset.field, target.value);
  for (const position of ["from", "before"]) fields.delete(position);
  history.replaceState(null, "", `#${fields}`);
  ask();
});
document.addEventListener("click", ({ target }) => {
  if (target.closest("[data-to-top], #top a, a.name")) scrollTo(0, 0);
});
document.addEventListener("visibilitychange", judge);
addEventListener("hashchange", () => {
  // Frames leave a field alone while it has the focus, and it must not keep an earlier filter.
  const field = document.activeElement;
  if (field?.dataset.field) field.value = viewFields().get(field.dataset.field) ?? "";
  ask();
});

confirmActions(contact);
connect();
setInterval(supervise, 250);
everySecond(supervise);
