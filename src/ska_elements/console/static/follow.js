// Follows a long-running command in its dialog, by its row under "Recent commands".

const PERIOD_MS = 200;
const PATIENCE_MS = 5000;

const dialog = document.querySelector("dialog");
const strip = document.getElementById("following");
const [bar, stop] = strip.children;
let timer;

export function stopFollowing() {
  clearInterval(timer);
  strip.hidden = true;
}

export function follow(id, contact, tell) {
  const row = () => document.getElementById(`run ${id}`);
  let seen = performance.now();
  stop.onclick = () => row()?.querySelector("button")?.click();
  stopFollowing();
  timer = setInterval(() => {
    if (!dialog.open) return stopFollowing();
    const found = contact.isLive ? row() : null;
    strip.hidden = !found;
    if (!found) {
      // It may have left one of the device's lists, and not yet be in the next.
      if (performance.now() - seen < PATIENCE_MS) return;
      const why = contact.isLive ? document.getElementById("runs")?.dataset.failure : "there is no contact";
      return tell(`Its outcome is not known: ${why || "it is not among the recent commands"}.`, true);
    }
    seen = performance.now();
    const { status } = found.dataset;
    if ("ended" in found.dataset) {
      const result = found.querySelector(".result").textContent;
      const isDone = status === "COMPLETED";
      stopFollowing();
      return tell(isDone ? `Done.\n${result}`.trim() : `${status}: ${result}`, !isDone);
    }
    const percent = found.querySelector("progress")?.value;
    bar.value = percent ?? 0;
    stop.hidden = !found.querySelector("button");
    const stage = status === "QUEUED" ? "Queued" : `Running${percent === undefined ? "" : `, ${percent}%`}`;
    tell(`${stage}. It goes on if you close this.`);
  }, PERIOD_MS);
}
