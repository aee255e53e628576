// Every action is confirmed in a dialog, which names its targets as they were at the click.

import { controls } from "./fields.js";
import { follow, stopFollowing } from "./follow.js";
import { save } from "./save.js";

const ANSWER_MS = 30000;
const OCCURRED_AGAIN = "it has occurred again";

const dialog = document.querySelector("dialog");
const form = dialog.querySelector("form");
const output = form.querySelector("output");
const { user, again, token, comment, cancel, confirm } = form.elements;

export function confirmActions(contact) {
  let action;
  document.addEventListener("click", ({ target }) => {
    const button = target.closest("button[data-action]");
    if (!button || !contact.isLive) return;
    action = JSON.parse(button.dataset.action);
    open(action, contact);
  });
  again.addEventListener("click", () => {
    user.value = again.value;
    confirm.focus();
  });
  cancel.addEventListener("click", () => dialog.close());
  // An outcome must not go unseen.
  dialog.addEventListener("cancel", (event) => cancel.disabled && event.preventDefault());
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (!contact.isLive) return tell("There is no contact with the server. Nothing was sent.", true);
    const sent = action;
    confirm.disabled = cancel.disabled = true;
    tell("Waiting for the device…");
    const { isDone, text, running } = await send(sent, contact.drawn);
    confirm.disabled = cancel.disabled = false;
    const isPlain = sent.kind !== "command" && text === "Done.";
    if (isDone && isPlain && sent === action) return dialog.close();
    if (!dialog.open) dialog.showModal();
    const subject = sent === action ? "" : `${sent.title}: `;
    tell(subject + text, !isDone);
    if (isDone && sent === action) {
      confirm.hidden = confirm.disabled = true;
      cancel.textContent = "Close";
      cancel.focus();
      if (running) follow(running, contact, tell);
    } else if (sent === action && sent.anyway && text.includes(OCCURRED_AGAIN)) {
      // A chattering alarm is never at the occurrence that was seen, and is the one to shelve.
      action = { ...sent, ...sent.anyway };
      confirm.textContent = action.verb;
    }
  });
}

function open(action, contact) {
  form.reset();
  stopFollowing();
  form.querySelector("h2").textContent = action.title;
  document.getElementById("note").textContent = action.note ?? "";
  const field = document.getElementById("field");
  field.replaceChildren(...(action.field ? controls(action.field) : []));
  field.hidden = !action.field;
  comment.parentElement.hidden = !action.comment;
  token.parentElement.hidden = !contact.needsToken;
  // The name is offered and never filled in, since the next shift would sign with it unawares.
  again.value = localStorage.getItem("user") ?? "";
  again.textContent = `I am ${again.value}`;
  again.hidden = !again.value;
  token.value = sessionStorage.getItem("token") ?? "";
  confirm.textContent = action.verb;
  cancel.textContent = action.verb.startsWith("Cancel") ? "Close" : "Cancel";
  confirm.hidden = confirm.disabled = false;
  tell("");
  dialog.showModal();
  // A stray Enter must not run a command that takes no argument.
  if (action.kind === "command" && !action.field) cancel.focus();
}

async function send({ kind, targets, value }, drawn) {
  localStorage.setItem("user", user.value);
  sessionStorage.setItem("token", token.value);
  try {
    const response = await fetch("actions", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ value, ...Object.fromEntries(new FormData(form)), kind, targets, drawn }),
      signal: AbortSignal.timeout(ANSWER_MS),
    });
    if (response.headers.has("Content-Disposition")) {
      return { isDone: true, text: `Done. The answer is downloaded as ${await save(response)}.` };
    }
    const running = decodeURIComponent(response.headers.get("Running-Command") ?? "");
    return { isDone: response.ok, text: await response.text(), running };
  } catch {
    return { isDone: false, text: "The server did not answer, so the outcome is unknown." };
  }
}

function tell(text, isFailure = false) {
  output.textContent = text;
  output.classList.toggle("failed", isFailure);
}
