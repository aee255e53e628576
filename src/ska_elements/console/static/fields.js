// The controls in which an action's value is given. One of them is named "value", and is sent.

export function controls(field) {
  if (field.schema) return schemaForm(field);
  if (field.pick) return picker(field);
  const { choices, lines, hint, required } = field;
  const input = choices ? select(choices) : make(lines ? "textarea" : "input", { placeholder: hint ?? "" });
  Object.assign(input, { name: "value", required: Boolean(choices || required), autocomplete: "off" });
  return [make("label", {}, field.label, input)];
}

function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

const select = (choices) => make("select", {}, ...["", ...choices].map((each) => new Option(each, each)));

function ticks(title, choices, chosen, take) {
  const boxes = choices.map((each) => make("input", { type: "checkbox", checked: chosen.includes(each) }));
  const labels = boxes.map((box, index) => make("label", {}, box, String(choices[index])));
  const oninput = () => take(choices.filter((_, index) => boxes[index].checked));
  return make("fieldset", { className: "ticks", oninput }, make("legend", {}, title), ...labels);
}

function picker({ pick, key }) {
  const text = make("textarea", { name: "value", required: true });
  const take = (names) => {
    text.value = key && names.length ? JSON.stringify({ [key]: names }) : names.join("\n");
  };
  return [ticks("Devices", pick, [], take), make("label", {}, "What is sent", text)];
}

// Numbers keep their digits: a scan's id may be too long for JavaScript's.
const parse = (text) =>
  JSON.parse(text, (_, value, { source }) => (typeof value === "number" ? JSON.rawJSON(source) : value));
const isObject = (value) => value?.constructor === Object;

// Each control edits its own field of the JSON below it, which can also be typed or pasted.
function schemaForm({ schema, start, isPatch }) {
  const text = make("textarea", { name: "value", required: true, className: "code", spellcheck: false });
  const fields = make("fieldset");
  let given = {};
  const show = () => (text.value = JSON.stringify(given, null, 2));
  const build = () =>
    fields.replaceChildren(...members(schema, given, !isPatch, (value) => ((given = value), show())));
  const read = (json) => {
    try {
      if (isObject(parse(json))) given = parse(json);
    } catch {
      return; // The device says what is wrong with it.
    }
    build();
  };
  text.oninput = () => read(text.value);
  read(start || "{}");
  show();
  return [fields, make("label", {}, "What is sent", text)];
}

function members(schema, object, isNeeded, take) {
  const current = { ...object };
  return Object.entries(schema.properties ?? {}).map(([name, inner]) => {
    const title = isNeeded && schema.required?.includes?.(name) ? `${name} (required)` : name;
    return member(title, inner, Object.hasOwn(current, name) ? current[name] : undefined, (value) => {
      if (value === undefined) delete current[name];
      else current[name] = value;
      take(current);
    });
  });
}

function member(title, schema, value, take) {
  if (Object.keys(schema.properties ?? {}).length) {
    // An empty object is not the same as none: it invokes a capability with its defaults.
    let object = isObject(value) ? value : {};
    const box = make("input", { type: "checkbox", checked: isObject(value) });
    const legend = make("legend", {}, make("label", {}, box, title));
    const inner = members(schema, object, true, (changed) => take((object = changed)));
    const group = make("fieldset", { className: box.checked ? "" : "unused" }, legend, ...inner);
    box.oninput = () => {
      group.classList.toggle("unused", !box.checked);
      take(box.checked ? object : undefined);
    };
    return group;
  }
  if (schema.items?.enum) {
    const chosen = Array.isArray(value) ? value : [];
    return ticks(title, schema.items.enum, chosen, (items) => take(items.length ? items : undefined));
  }
  const types = [schema.type ?? []].flat();
  const choices = schema.enum ?? (schema.type === "boolean" ? [false, true] : null);
  const asText = (item) => (typeof item === "string" ? item : (JSON.stringify(item) ?? ""));
  const input = choices ? select(choices.map(asText)) : make("input", { autocomplete: "off" });
  const bounds = [["≥", "minimum"], [">", "exclusiveMinimum"], ["≤", "maximum"], ["<", "exclusiveMaximum"]]
    .filter(([, key]) => schema[key] !== undefined)
    .map(([sign, key]) => `${sign} ${schema[key]}`);
  const kind = types.map((type) => (["array", "object"].includes(type) ? `${type}, as JSON` : type));
  const hint = [choices ? "" : kind.join(" or "), ...bounds].filter(Boolean).join(", ");
  input.value = asText(value);
  input.oninput = () => {
    if (input.value === "") return take(undefined);
    if (choices) return take(choices[input.selectedIndex - 1]);
    try {
      take(types.includes("string") ? input.value : parse(input.value));
    } catch {
      take(input.value); // The device refuses it, and names the field.
    }
  };
  const about = [hint, schema.description].filter(Boolean).join(". ");
  return make("label", {}, title, input, make("small", {}, about));
}
