// The cine player. The sliders hold the state; every label describes the frame on the screen.

import { requestJson } from "./requests.js";
import { contrastOf, draw, isColour } from "./screen.js";
import { Slices } from "./slices.js";
import { byId, count, date, element, joined, personName, sentence, setText } from "./text.js";

const HEARTBEAT_MS = 1000; // for a loop that has no times of its own
const SLOWEST_FRAME_MS = 250;
const FASTEST_FRAME_MS = 16;

const LABELS = {
  quick: "Quick look, not for diagnosis",
  preview: "Preview, not for diagnosis",
  lossy: "Lossy as received",
  lossless: "Lossless",
};

const screen = byId("screen");
const [phase, slice, width, level] = ["phase", "slice", "width", "level"].map(byId);

export class Player {
  #opening = new AbortController();
  #path = "";
  #stacks = [];
  #stack = null;
  #slices = null;
  #hasOriginals = true;
  #shown = null; // { slice, frames }
  #contrast = null;
  #animation = 0;
  #wantsToPlay = !matchMedia("(prefers-reduced-motion: reduce)").matches;

  constructor() {
    const on = (id, type, action) => byId(id).addEventListener(type, action);
    on("stack", "change", () => this.#openStack());
    on("play", "click", () => this.play(!this.#wantsToPlay));
    on("phase", "input", () => this.play(false));
    on("slice", "input", () => this.#load());
    on("preview-only", "change", () => this.#load());
    on("width", "input", () => this.#draw());
    on("level", "input", () => this.#draw());
    on("reset", "click", () => this.#resetWindow());
    on("copy-uid", "click", copyUid);
  }

  get isIdle() {
    return !this.#path;
  }

  close() {
    this.#opening.abort();
    this.#slices?.close();
    this.#path = "";
    byId("player-head").hidden = byId("controls").hidden = true;
  }

  async open(study) {
    this.close();
    const { signal } = (this.#opening = new AbortController());
    this.#path = `page/studies/${encodeURIComponent(study.uid)}`;
    this.say("Opening…");
    byId("player-head").hidden = false;
    byId("stack").hidden = byId("controls").hidden = byId("download").hidden = true;
    byId("download").href = `${this.#path}/zip?${new URLSearchParams({ patient: study.patient })}`;
    setText("study-uid", study.uid);
    setText("copy-uid", "Copy UID");
    setText("patient", personName(study.name));
    showFacts(study, 0);
    byId("player").scrollIntoView({ block: "nearest" });
    try {
      const { stacks, unreadable, view } = await requestJson(this.#path, signal);
      this.#hasOriginals = view === "original";
      byId("download").hidden = !this.#hasOriginals;
      showFacts(study, unreadable);
      this.#offer(stacks.filter((stack) => stack.patient === study.patient), unreadable);
    } catch (error) {
      if (!signal.aborted) this.say("Cannot open this study", sentence(error.message));
    }
  }

  // Replaces the image, so that it never stands under another's name.
  say(title, text = "") {
    this.#shown = null;
    cancelAnimationFrame(this.#animation);
    screen.hidden = byId("keys").hidden = true;
    byId("message").hidden = false;
    setText("message-title", title);
    setText("message-text", text);
    setText("quality", "");
    setText("frame-facts", "");
  }

  play(wanted = !this.#wantsToPlay) {
    this.#wantsToPlay = wanted;
    cancelAnimationFrame(this.#animation);
    const length = Number(phase.max);
    byId("play").ariaLabel = wanted && length > 1 ? "Pause" : "Play";
    this.#draw();
    if (!wanted || !this.#shown || length < 2) return;
    const own = this.#stack.frame_milliseconds ?? HEARTBEAT_MS / length;
    const interval = Math.min(SLOWEST_FRAME_MS, Math.max(FASTEST_FRAME_MS, own));
    const start = performance.now() - (phase.valueAsNumber - 1) * interval;
    const tick = () => {
      const due = 1 + (Math.floor((performance.now() - start) / interval) % length);
      if (due !== phase.valueAsNumber) {
        phase.value = due;
        this.#draw();
      }
      this.#animation = requestAnimationFrame(tick);
    };
    this.#animation = requestAnimationFrame(tick);
  }

  #offer(stacks, unreadable) {
    this.#stacks = stacks;
    if (!stacks.length) {
      this.say("Nothing to show", unreadable ? "Its images cannot be read." : "This study holds no images.");
      return;
    }
    const sizes = stacks.map((stack) => stack.slices.reduce((a, b) => a + b));
    byId("stack").replaceChildren(...stacks.map((stack) => element("option", titleOf(stack))));
    byId("stack").selectedIndex = sizes.indexOf(Math.max(...sizes));
    byId("stack").hidden = byId("controls").hidden = false;
    this.#openStack();
  }

  #openStack() {
    const stack = (this.#stack = this.#stacks[byId("stack").selectedIndex]);
    this.#slices?.close();
    this.#slices = new Slices(`${this.#path}/${stack.key}`, stack.slices, {
      show: (...loaded) => this.#show(...loaded),
      fail: (error) => this.say("Cannot show this slice", sentence(error.message)),
    });
    this.say("Loading…");
    this.#contrast = null;
    slice.max = stack.slices.length;
    slice.value = Math.ceil(stack.slices.length / 2);
    slice.disabled = stack.slices.length < 2;
    phase.value = 1;
    this.#load();
  }

  #load() {
    fill(slice);
    if (!this.#shown) setText("slice-value", `${slice.value} / ${slice.max}`);
    const view = this.#hasOriginals && !byId("preview-only").checked ? "original" : "preview";
    this.#slices.want(slice.valueAsNumber - 1, view);
  }

  #show(number, frames, view) {
    this.#shown = { slice: number, frames };
    phase.max = this.#stack.slices[number];
    phase.disabled = byId("play").disabled = phase.max < 2;
    byId("preview-only").disabled = phase.disabled || !this.#hasOriginals;
    width.disabled = level.disabled = byId("reset").disabled = isColour(frames[0]);
    screen.hidden = byId("keys").hidden = false;
    byId("message").hidden = true;
    const isDerived = view !== "original";
    const kind = isDerived ? view : frames.some((frame) => frame.lossy) ? "lossy" : "lossless";
    byId("quality").dataset.kind = kind;
    setText("quality", LABELS[kind]);
    const [rows, columns] = frames[0].shape;
    const bound = Math.max(...frames.map((frame) => frame.bound));
    setText("frame-facts", joined(isDerived && `half rate, within ±${bound}`, `${columns} × ${rows}`));
    screen.ariaLabel = `${titleOf(this.#stack)}: slice ${number + 1}`;
    if (!this.#contrast) this.#resetWindow();
    this.play(this.#wantsToPlay);
  }

  #resetWindow() {
    if (!this.#shown) return;
    const { window, range, step } = (this.#contrast = contrastOf(this.#shown.frames[0]));
    for (const input of [width, level]) {
      const [min, max] = range[input.id];
      Object.assign(input, { min, max, step, value: window[input.id] });
    }
    this.#draw();
  }

  #draw() {
    if (!this.#shown) return;
    const { frames } = this.#shown;
    const frame = frames.findLast((each) => each.phase < phase.valueAsNumber) ?? frames[0];
    draw(screen, frame, { level: level.valueAsNumber, width: width.valueAsNumber });
    setText("phase-value", `${frame.phase + 1} / ${phase.max}`);
    setText("slice-value", `${this.#shown.slice + 1} / ${slice.max}`);
    for (const input of [width, level]) setText(`${input.id}-value`, input.disabled ? "–" : input.value);
    [phase, width, level].forEach(fill);
  }
}

function showFacts(study, unreadable) {
  const facts = joined(
    unreadable && `${count(unreadable, "instance")} unreadable`,
    study.patient_id && `ID ${study.patient_id}`,
    date(study.date),
    study.description,
    study.accession && `accession ${study.accession}`,
    count(Number(study.instances), "instance"),
  );
  setText("study-facts", facts);
  byId("study-facts").classList.toggle("alarm", unreadable > 0);
}

// The clipboard's own interface is withheld from pages that come over plain HTTP.
function copyUid() {
  getSelection().selectAllChildren(byId("study-uid"));
  setText("copy-uid", document.execCommand("copy") ? "Copied" : "Press Ctrl+C");
}

function fill(input) {
  const share = (input.value - input.min) / (input.max - input.min) || 0;
  input.style.setProperty("--filled", `${100 * share}%`);
}

function titleOf({ series, modality, description, slices }) {
  const phases = Math.max(...slices);
  const shape = count(slices.length, "slice") + (phases > 1 ? ` × ${phases} phases` : "");
  return joined(description || `${modality} series ${series}`, shape);
}
