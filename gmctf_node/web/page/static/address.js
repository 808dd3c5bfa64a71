// A study's own address. It stands after the #, which no proxy sees or logs.

import { requestJson } from "./requests.js";

// Two patients can share a study UID, so the address names the patient's key too.
export function setAddress({ uid, patient }) {
  const address = `#${new URLSearchParams({ study: uid, patient })}`;
  if (location.hash !== address) history.pushState(null, "", location.pathname + address);
}

// The UID in the address, if any, and the studies that it may mean.
export async function addressedStudies() {
  const asked = new URLSearchParams(location.hash.slice(1));
  const uid = asked.get("study");
  if (!uid) return { uid, studies: [] };
  const { studies } = await requestJson(`page/studies?${new URLSearchParams({ uid })}`);
  const own = studies.filter((study) => study.patient === asked.get("patient"));
  return { uid, studies: own.length ? own : studies }; // a correction changes the key
}
