"""The one `Design`, what its `Certificate` must give, and what all share: controller, filter, report and saved form."""
