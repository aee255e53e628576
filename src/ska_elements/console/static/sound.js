// Sounds for unacknowledged alarms and for lost contact, until someone silences this page.
// Silence covers what is there at the click, and anything new sounds again.

// The gravest first: each tone's notes in hertz, and the seconds after which they repeat.
const TONES = {
  high: [[988, 784, 988, 784, 988], 2.5],
  lost: [[660, 520, 392], 4],
  medium: [[740, 740, 740], 5],
  low: [[554, 554], 10],
};
const NOTE = 0.18;
// Contact that is being made, as at a start, is not worth a sound.
const LOST_AFTER_MS = 2000;

const button = document.getElementById("sound");
const audio = new AudioContext();
let causes = new Map(); // by tone and name: its number, and when it appeared
let silenced = new Map(); // the numbers at the click
let playing = { tone: null };

export function sound(isLive) {
  const given = JSON.parse(document.getElementById("counts")?.dataset.sound ?? "{}");
  if (!isLive) given.lost = { ...given.lost, "the console's server": 1 };
  const now = performance.now();
  const known = causes;
  causes = new Map();
  for (const [tone, named] of Object.entries(given)) {
    for (const [name, number] of Object.entries(named)) {
      const key = `${tone} ${name}`;
      causes.set(key, { tone, number, since: known.get(key)?.since ?? now });
    }
  }
  // What has gone is no longer silenced when it comes back.
  for (const [key, number] of silenced) silenced.set(key, Math.min(number, causes.get(key)?.number ?? 0));
  const due = new Set();
  for (const [key, { tone, number, since }] of causes) {
    if (number > (silenced.get(key) ?? 0) && (tone !== "lost" || now - since > LOST_AFTER_MS)) due.add(tone);
  }
  const tone = Object.keys(TONES).find((each) => due.has(each)) ?? null;
  if (tone !== playing.tone) {
    playing.source?.stop();
    playing = { tone, source: tone && play(tone, true) };
  }
  if (audio.state !== "running") show("blocked", "Sound blocked", "The browser allows no sound until you click here.");
  else if (tone) show("sounding", "Silence", "Silence this page until something new happens. It acknowledges nothing.");
  else if ([...silenced.values()].some(Boolean)) show("silenced", "Silenced", "Something new will sound. Click to undo.");
  else show("ready", "Sound on", "Click to test the loudspeaker.");
}

// Calls back every second by the sound's clock, which keeps time in a tab in the background.
export function everySecond(callback) {
  const silence = new ConstantSourceNode(audio, { offset: 0 });
  silence.onended = () => {
    silence.disconnect();
    everySecond(callback);
    callback();
  };
  silence.connect(audio.destination);
  silence.start();
  silence.stop(audio.currentTime + 1);
}

function show(state, label, hint) {
  if (button.dataset.state === state) return;
  Object.assign(button, { textContent: label, title: hint }).dataset.state = state;
}

// A loop needs no timer, which a browser would slow down in a tab in the background.
function play(tone, loop) {
  const [notes, period] = TONES[tone];
  const rate = audio.sampleRate;
  const buffer = audio.createBuffer(1, period * rate, rate);
  const samples = buffer.getChannelData(0);
  const length = Math.floor(NOTE * rate);
  notes.forEach((pitch, place) => {
    for (let at = 0; at < length; at++) {
      const envelope = Math.min(1, 4 * Math.sin((Math.PI * at) / length));
      samples[place * length + at] = 0.5 * envelope * Math.sin((2 * Math.PI * pitch * at) / rate);
    }
  });
  const source = new AudioBufferSourceNode(audio, { buffer, loop });
  source.connect(audio.destination);
  source.start();
  return source;
}

button.addEventListener("click", () => {
  const { state } = button.dataset;
  if (state === "sounding") silenced = new Map([...causes].map(([key, { number }]) => [key, number]));
  else if (state === "silenced") silenced.clear();
  else if (state === "ready") play("low", false);
});
// Browsers allow sound only after a click or a key on the page.
for (const kind of ["click", "keyup"]) document.addEventListener(kind, () => audio.resume());
