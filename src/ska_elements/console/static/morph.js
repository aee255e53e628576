// Makes a part of the page match new HTML by changing only what differs, so that focus, typing,
// selections and clicks survive each frame.

export function morph(target, html) {
  const template = document.createElement("template");
  template.innerHTML = html;
  matchChildren(target, template.content);
}

function matchChildren(target, model) {
  const wantedIds = new Set([...model.children].map((child) => child.id));
  const byId = new Map();
  for (const child of [...target.children]) {
    if (child.id && wantedIds.has(child.id)) byId.set(child.id, child);
    else if (child.id) child.remove();
  }
  let next = target.firstChild;
  for (const wanted of [...model.childNodes]) {
    const old = wanted.id ? byId.get(wanted.id) : next?.id ? null : next;
    byId.delete(wanted.id);
    // Whatever stands before it goes, since moving an element would take its focus away.
    while (wanted.id && old && next && !next.id) next = removed(next);
    if (old?.nodeName !== wanted.nodeName) {
      target.insertBefore(wanted, next);
      continue;
    }
    if (old === next) next = next.nextSibling;
    else target.insertBefore(old, next);
    if (!old.isEqualNode(wanted)) matchNode(old, wanted);
  }
  while (next) next = removed(next);
}

function removed(node) {
  const following = node.nextSibling;
  node.remove();
  return following;
}

function matchNode(old, wanted) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    old.nodeValue = wanted.nodeValue;
    return;
  }
  if (old.hasAttribute("data-own")) return; // A script fills it.
  for (const { name } of [...old.attributes]) {
    if (!wanted.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  if (old.nodeName === "INPUT" && old !== document.activeElement) old.value = wanted.value;
  const choice = wanted.value; // Read now, since new options move over to `old`.
  matchChildren(old, wanted);
  if (old.nodeName === "SELECT" && old.dataset.field) old.value = choice;
}
