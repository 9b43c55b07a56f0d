// Shows the explorer's SVG, and reports where the start is dragged to, in the plant's units.
function render({ model, el }) {
  const style = document.createElement("style");
  const picture = document.createElement("div");
  style.textContent = `.${model.get("still")} { display: none }`; // the still is for when this cannot run
  picture.className = "fmjs-picture";
  el.append(style, picture);

  let held = null; // where the pointer holds the start, as shares of the plane's width and height
  let waiting = false;
  const plane = () => picture.querySelector(".fmjs-plane");

  function placeStart() {
    const [x, y] = [held[0] * plane().getAttribute("width"), held[1] * plane().getAttribute("height")];
    picture.querySelector(".fmjs-start").setAttribute("transform", `translate(${x} ${y})`);
  }

  function follow(event) {
    const box = plane().getBoundingClientRect();
    const share = (value) => Math.min(Math.max(value, 0), 1);
    held = [share((event.clientX - box.left) / box.width), share((event.clientY - box.top) / box.height)];
    placeStart();
    if (!waiting) {
      waiting = true;
      setTimeout(() => {
        waiting = false;
        if (held) report();
      }, 30);
    }
  }

  function report() {
    const [[left, right], [bottom, top]] = JSON.parse(plane().dataset.ranges);
    model.send({ start: [left + held[0] * (right - left), top + held[1] * (bottom - top)] });
  }

  function draw() {
    picture.innerHTML = model.get("svg");
    picture.dataset.frame = Number(picture.dataset.frame ?? 0) + 1;
    if (held) placeStart();
  }

  // Each frame replaces the SVG, so the pointer is held by what is around it.
  picture.addEventListener("pointerdown", (event) => {
    if (event.button !== 0 || event.target !== plane()) return;
    picture.setPointerCapture(event.pointerId);
    event.preventDefault();
    follow(event);
  });
  picture.addEventListener("pointermove", (event) => held && follow(event));
  picture.addEventListener("lostpointercapture", () => {
    if (held) report();
    held = null;
  });

  model.on("change:svg", draw);
  draw();
  return () => model.off("change:svg", draw);
}

export default { render };
