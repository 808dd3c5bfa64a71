// The searchable study list. It is one stop for Tab; the arrow keys move within it.

import { requestJson } from "./requests.js";
import { byId, date, element, joined, personName, setText } from "./text.js";

const PAGE_SIZE = 50;
const LONGEST_LIST = 5000;
const TYPING_PAUSE_MS = 250;

const keyOf = (study) => `${study.patient} ${study.uid}`;

export class StudyList {
  #box = byId("search");
  #list = byId("study-list");
  #limit = PAGE_SIZE;
  #loading = new AbortController();
  #typing = 0;
  #chosen = "";
  #open;

  constructor(open) {
    this.#open = open;
    this.#box.addEventListener("input", () => {
      clearTimeout(this.#typing);
      this.#typing = setTimeout(() => this.find(this.#box.value), TYPING_PAUSE_MS);
    });
    this.#box.addEventListener("keydown", (event) => this.#step(event, null, this.#list.firstChild));
    this.#list.addEventListener("keydown", (event) => {
      const row = event.target.parentElement;
      this.#step(event, row.previousSibling ?? this.#box.parentElement, row.nextSibling);
    });
    byId("more").addEventListener("click", () => {
      this.#limit += PAGE_SIZE;
      this.refresh();
    });
    document.addEventListener("keydown", (event) => {
      if (event.key !== "/" || event.target === this.#box) return;
      event.preventDefault();
      this.#box.focus();
    });
  }

  find(text) {
    if (this.#box.value !== text) this.#box.value = text;
    this.#limit = PAGE_SIZE;
    return this.refresh();
  }

  mark(study) {
    this.#chosen = study ? keyOf(study) : "";
    this.#markChosen();
  }

  async refresh() {
    this.#loading.abort();
    const { signal } = (this.#loading = new AbortController());
    const search = this.#box.value.trim();
    try {
      const query = new URLSearchParams({ search, limit: this.#limit });
      const { studies, more } = await requestJson(`page/studies?${query}`, signal);
      this.#show(studies, more, search ? "No study matches." : "No studies yet.");
    } catch (error) {
      if (!signal.aborted) this.#show([], false, `Cannot list studies: ${error.message}.`);
    }
  }

  #show(studies, more, whyEmpty) {
    const focused = this.#list.contains(document.activeElement) && document.activeElement.value;
    this.#list.replaceChildren(...studies.map((study) => this.#row(study)));
    setText("study-note", studies.length ? "" : whyEmpty);
    byId("more").hidden = !more || this.#limit >= LONGEST_LIST;
    this.#markChosen();
    this.#buttons().find((button) => button.value === focused)?.focus();
  }

  #row(study) {
    const quiet = { className: "quiet" };
    const button = element("button", "", { type: "button", className: "study", value: keyOf(study) });
    button.append(
      element("strong", personName(study.name), { dir: "auto" }),
      element("span", date(study.date), quiet),
      element("span", joined(study.patient_id, study.description), quiet),
      element("span", study.modalities.replaceAll("\\", ", "), quiet),
    );
    button.firstChild.title = button.firstChild.textContent; // a long name is cut
    button.addEventListener("click", () => this.#open(study));
    const row = element("li", "");
    row.append(button);
    return row;
  }

  #buttons() {
    return [...this.#list.querySelectorAll("button")];
  }

  #markChosen() {
    const buttons = this.#buttons();
    const chosen = buttons.find((button) => button.value === this.#chosen);
    for (const button of buttons) {
      button.setAttribute("aria-current", button === chosen);
      button.tabIndex = button === (chosen ?? buttons[0]) ? 0 : -1;
    }
  }

  #step(event, above, below) {
    const next = { ArrowUp: above, ArrowDown: below }[event.key];
    if (!next) return;
    event.preventDefault();
    next.querySelector("button, input").focus();
  }
}
