// The figures and problems at the top.

import { request, requestJson } from "./requests.js";
import { byId, count, duration, element, joined, number, setText, size } from "./text.js";

const PROBLEMS = {
  "disk-full": ["Disk full"],
  damaged: ["Damaged", "instance"],
  unreadable: ["Unreadable file"],
  "pack-failed": ["Not packed", "instance"],
  conflict: ["UID conflict", "instance"],
  "shared-study-uid": ["Shared study UID", "patient"],
  "names-differ": ["Names differ"],
  mislabelled: ["Mislabelled", "instance"],
  undelivered: ["Undelivered", "item"],
};

let listed = "";

// Returns the status, or null if there is none to be had.
export async function refreshOverview(findStudy) {
  try {
    const status = await requestJson("page/status");
    showFigures(status);
    showProblems(status.problems, findStudy);
    const isWell = !status.problems.length && (await request("health").catch(() => false));
    showHealth(isWell ? "Running" : "Needs attention", !isWell);
    return status;
  } catch (error) {
    showHealth("Unavailable", true, error.message);
    return null;
  }
}

function showHealth(text, isAlarm, cause = "") {
  setText("health", text);
  byId("health").title = cause;
  byId("health").classList.toggle("alarm", isAlarm);
}

function showFigures(status) {
  const { received_bytes: received, stored_bytes: stored, waiting, queued } = status;
  setText("about", joined(`AE title ${status.ae_title}`, `version ${status.version}`));
  setText("saved", `${Math.floor(100 * Math.max(0, 1 - 1 / status.ratio))}%`);
  setText("ratio", status.ratio >= 1.05 ? `${status.ratio.toFixed(1)}× smaller` : "");
  setText("saved-detail", received ? `${size(received)} kept in ${size(stored)}` : "Nothing stored yet");
  setText("held", number(status.studies));
  setText("held-unit", status.studies === 1 ? "study" : "studies");
  const free = `${size(status.free_bytes)} free`.replaceAll(" ", "\u00a0");
  setText("held-detail", joined(count(status.instances, "instance"), free));
  setText("backlog", waiting ? number(waiting) : "None");
  setText("backlog-unit", waiting ? "to pack" : "");
  const age = waiting ? `Oldest came ${duration(status.oldest_waiting_seconds)} ago` : "Nothing to pack";
  setText("backlog-detail", joined(age, queued && `${number(queued)} to deliver`));
}

function showProblems(problems, findStudy) {
  setText("problem-count", problems.length ? number(problems.length) : "None");
  setText("problem-detail", problems.length ? "Listed below" : "Nothing to attend to");
  byId("problem-count").classList.toggle("alarm", problems.length > 0);
  byId("problems").hidden = !problems.length;
  if (listed === JSON.stringify(problems)) return; // keeps the focus and the scroll position
  listed = JSON.stringify(problems);
  byId("problem-list").replaceChildren(...problems.map((problem) => problemRow(problem, findStudy)));
}

function problemRow({ kind, detail, count: affected, study_instance_uid: study }, findStudy) {
  const [title, unit] = PROBLEMS[kind] ?? [kind];
  const row = element("li", "");
  row.append(element("strong", title), element("span", joined(unit && count(affected, unit), detail)));
  if (study) {
    const onclick = () => findStudy(study);
    row.append(element("button", "Find study", { type: "button", className: "link", onclick }));
  }
  return row;
}
