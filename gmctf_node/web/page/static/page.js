// Joins the parts of the page and keeps it up to date.

import { addressedStudies, setAddress } from "./address.js";
import { listenToGestures } from "./gestures.js";
import { refreshOverview } from "./overview.js";
import { Player } from "./player.js";
import { StudyList } from "./studies.js";
import { byId, sentence } from "./text.js";

const REFRESH_MS = 4000;

const player = new Player();
const studies = new StudyList((study) => {
  setAddress(study);
  open(study);
});
listenToGestures(byId("screen"));

let status;
let listedInstances;

function open(study) {
  studies.mark(study);
  player.open(study);
}

function invite() {
  if (status?.instances === 0) {
    const how = `Send images to the AE title ${status.ae_title}, or add a folder with “gmctf\u2011node\u00a0import”.`;
    player.say("The archive is empty", how);
  } else {
    player.say("Choose a study", "A cine starts on its quick look and switches to the lossless frames.");
  }
}

async function followAddress() {
  const { hash } = location;
  player.close();
  player.say("");
  studies.mark(null);
  const { uid, studies: found, error } = await addressedStudies().catch((error) => ({ error }));
  if (hash !== location.hash) return;
  if (error) player.say("Cannot open this study", sentence(error.message));
  else if (!uid) invite();
  else if (found.length === 1) open(found[0]);
  else if (!found.length) player.say("No such study", "The archive holds none with the UID in this address.");
  else {
    player.say("Choose the patient", "Several share the study UID in this address.");
    studies.find(uid);
  }
}

// Every search is audited, so the list is asked for again only when the archive has changed.
async function refresh() {
  status = await refreshOverview((uid) => studies.find(uid));
  const instances = status?.instances ?? null;
  if (instances === listedInstances) return;
  listedInstances = instances;
  if (player.isIdle) followAddress();
  await studies.refresh();
}

addEventListener("hashchange", followAddress);

for (;;) {
  if (!document.hidden || listedInstances === undefined) await refresh();
  await new Promise((resume) => setTimeout(resume, REFRESH_MS));
}
