// Text always goes in as text, never as markup.
export const byId = (id) => document.getElementById(id);

export function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// Unchanged text is left alone, so that a screen reader does not repeat it and a selection survives.
export function show(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function mark(node, attribute, value) {
  if (node.getAttribute(attribute) !== String(value)) node.setAttribute(attribute, value);
}

// A signal may be called "constructor".
export const lookUp = (table, name) => (Object.hasOwn(table, name) ? table[name] : undefined);

// Makes a button show and hide the panel that it controls.
export function discloses(button) {
  const panel = byId(button.getAttribute("aria-controls"));
  const open = (wanted) => {
    panel.hidden = !wanted;
    mark(button, "aria-expanded", wanted);
  };
  button.onclick = () => open(panel.hidden);
  return open;
}

export async function ask(path, body) {
  const post = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`api/${path}`, { ...post, signal: AbortSignal.timeout(body ? 25000 : 3000) });
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status, mayInsist: answer.may_insist });
  return answer;
}

// Disabling a form that has the focus would drop the keys being pressed. It is left on, and what it sends is refused.
export function enable(form, wanted) {
  const disabled = !wanted && !form.contains(document.activeElement);
  for (const control of form.elements) if (control.disabled !== disabled) control.disabled = disabled;
}
